// A minimal encrypting bridge on mautrix-go, which knows nothing of keywell.
//
// It prints "ready" once its keys are published, "count N" for each one-time key count that it is
// told, and "room key ID" for each room key that it decrypts. SIGTERM saves its account.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/rs/zerolog"
	"go.mau.fi/util/exerrors"
	"maunium.net/go/mautrix"
	"maunium.net/go/mautrix/appservice"
	"maunium.net/go/mautrix/crypto"
	"maunium.net/go/mautrix/id"
)

var (
	homeserver = flag.String("homeserver", "", "the homeserver's URL")
	port       = flag.Uint("port", 0, "the loopback port for transactions")
	asToken    = flag.String("as-token", "", "the registration's as_token")
	hsToken    = flag.String("hs-token", "", "the registration's hs_token")
	user       = flag.String("user", "", "the bot's user ID")
	device     = flag.String("device", "", "the bot's device ID")
	useSync    = flag.Bool("sync", false, "log in and sync, rather than rely on transactions")
	ghosts     = flag.Int("ghosts", 0, "keep keys for so many ghosts, instead of for the bot")
	register   = flag.Bool("register", false, "register the ghosts and their devices first")
)

func main() {
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()

	service := newAppService()
	// First: once a transaction has failed, Synapse drops to-device messages until its next try.
	go service.Start()
	if *ghosts > 0 {
		serveGhosts(ctx, service)
		return
	}
	client := logIn(ctx, service)
	store := keepingStore{crypto.NewMemoryStore(nil)}
	restored := restoreAccount(ctx, store)
	machine := crypto.NewOlmMachine(client, &service.Log, store, service.StateStore.(crypto.StateStore))
	machine.SessionReceived = func(_ context.Context, _ id.RoomID, session id.SessionID, _ uint32) {
		fmt.Println("room key", session)
	}
	exerrors.PanicIfNotNil(machine.Load(ctx))
	if restored {
		requirePublishedIdentity(ctx, machine)
	} else {
		exerrors.PanicIfNotNil(machine.ShareKeys(ctx, -1))
	}

	processor := appservice.NewEventProcessor(service)
	if *useSync {
		go followSync(ctx, machine)
	} else {
		machine.AddAppserviceListener(&takingTurns{EventProcessor: processor})
		processor.OnOTK(func(_ context.Context, count *mautrix.OTKCount) {
			if count.UserID == client.UserID && count.DeviceID == client.DeviceID {
				fmt.Println("count", count.SignedCurve25519)
			}
		})
	}
	// In order, so that a printed count has been acted on.
	processor.ExecMode = appservice.Sync
	processor.Start(ctx)
	fmt.Println("ready")

	<-ctx.Done()
	// Synapse drops to-device messages for a while after a transaction that got no answer.
	service.Stop()
	saveAccount(machine.GetAccount())
}

func newAppService() *appservice.AppService {
	localpart, domain, err := id.UserID(*user).Parse()
	exerrors.PanicIfNotNil(err)
	service := exerrors.Must(appservice.CreateFull(appservice.CreateOpts{
		HomeserverDomain: domain,
		HomeserverURL:    *homeserver,
		HostConfig:       appservice.HostConfig{Hostname: "127.0.0.1", Port: uint16(*port)},
		Registration: &appservice.Registration{
			AppToken:        *asToken,
			ServerToken:     *hsToken,
			SenderLocalpart: localpart,
			EphemeralEvents: true,
		},
	}))
	service.Log = zerolog.New(os.Stderr).Level(zerolog.DebugLevel)
	return service
}

// logIn gets a token of the device's own for /sync, and otherwise keeps the as_token.
func logIn(ctx context.Context, service *appservice.AppService) *mautrix.Client {
	exerrors.PanicIfNotNil(service.BotIntent().EnsureRegistered(ctx))
	client := service.NewMautrixClient(service.BotMXID())
	if *useSync {
		exerrors.Must(client.Login(ctx, &mautrix.ReqLogin{
			Type:             mautrix.AuthTypeAppservice,
			Identifier:       mautrix.UserIdentifier{Type: mautrix.IdentifierTypeUser, User: *user},
			DeviceID:         id.DeviceID(*device),
			StoreCredentials: true,
		}))
	} else {
		exerrors.PanicIfNotNil(client.CreateDeviceMSC4190(ctx, id.DeviceID(*device), "bridge"))
	}
	return client
}

func followSync(ctx context.Context, machine *crypto.OlmMachine) {
	syncer := mautrix.NewDefaultSyncer()
	syncer.OnSync(machine.ProcessSyncResponse)
	syncer.OnSync(func(_ context.Context, response *mautrix.RespSync, _ string) bool {
		fmt.Println("count", response.DeviceOTKCount.SignedCurve25519)
		return true
	})
	machine.Client.Syncer, machine.Client.Store = syncer, mautrix.NewMemorySyncStore()
	if err := machine.Client.SyncWithContext(ctx); ctx.Err() == nil {
		panic(err)
	}
}
