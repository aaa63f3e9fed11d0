package main

import (
	"context"
	"fmt"

	"github.com/rs/zerolog"
	"go.mau.fi/util/exerrors"
	"maunium.net/go/mautrix"
	"maunium.net/go/mautrix/appservice"
	"maunium.net/go/mautrix/crypto"
	"maunium.net/go/mautrix/id"
)

// serveGhosts gives each ghost an Olm machine, and each machine the counts that the SDK lets through.
func serveGhosts(ctx context.Context, service *appservice.AppService) {
	quiet := zerolog.Nop()
	machines := make(map[id.UserID]*crypto.OlmMachine, *ghosts)
	for number := range *ghosts {
		ghost := id.NewUserID(fmt.Sprint("_bridge_", number), service.HomeserverDomain)
		client := service.NewMautrixClient(ghost)
		client.DeviceID, client.SetAppServiceDeviceID, client.Log = id.DeviceID(*device), true, quiet
		state := service.StateStore.(crypto.StateStore)
		machine := crypto.NewOlmMachine(client, &quiet, crypto.NewMemoryStore(nil), state)
		exerrors.PanicIfNotNil(machine.Load(ctx))
		exerrors.PanicIfNotNil(machine.ShareKeys(ctx, 0))
		machines[ghost] = machine
	}
	processor := appservice.NewEventProcessor(service)
	processor.OnOTK(func(ctx context.Context, count *mautrix.OTKCount) {
		machines[count.UserID].HandleOTKCounts(ctx, count)
	})
	processor.Start(ctx)
	fmt.Println("ready")
	<-ctx.Done()
}
