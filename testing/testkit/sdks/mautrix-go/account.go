package main

import (
	"context"
	"errors"
	"io/fs"
	"os"

	"go.mau.fi/util/exerrors"
	"maunium.net/go/mautrix"
	"maunium.net/go/mautrix/crypto"
	"maunium.net/go/mautrix/crypto/olm"
	"maunium.net/go/mautrix/id"
)

// A file in the working directory stands in for a bridge's database.
const accountFile = "olm-account"

var pickleKey = []byte("only for tests")

func saveAccount(account *crypto.OlmAccount) {
	pickle := exerrors.Must(account.Internal.Pickle(pickleKey))
	exerrors.PanicIfNotNil(os.WriteFile(accountFile, pickle, 0o600))
}

// restoreAccount reports whether an earlier run left an account.
func restoreAccount(ctx context.Context, store crypto.Store) bool {
	pickle, err := os.ReadFile(accountFile)
	if errors.Is(err, fs.ErrNotExist) {
		return false
	}
	exerrors.PanicIfNotNil(err)
	internal := exerrors.Must(olm.AccountFromPickled(pickle, pickleKey))
	exerrors.PanicIfNotNil(store.PutAccount(ctx, &crypto.OlmAccount{Internal: internal, Shared: true}))
	return true
}

// requirePublishedIdentity exits where a mautrix bridge would wipe its keys and log out.
func requirePublishedIdentity(ctx context.Context, machine *crypto.OlmMachine) {
	own := machine.OwnIdentity()
	answer := exerrors.Must(machine.Client.QueryKeys(ctx, &mautrix.ReqQueryKeys{
		DeviceKeys: mautrix.DeviceKeysRequest{own.UserID: {own.DeviceID}},
	}))
	if answer.DeviceKeys[own.UserID][own.DeviceID].Keys.GetEd25519(own.DeviceID) != own.SigningKey {
		panic("the homeserver has lost this device's keys")
	}
}

// keepingStore never prunes Olm sessions: the SDK's memory store does that in place, under the
// feet of the loop that asks for it.
type keepingStore struct{ crypto.Store }

func (keepingStore) DeleteSession(context.Context, id.SenderKey, *crypto.OlmSession) error {
	return nil
}
