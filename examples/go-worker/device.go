package main

import (
	"go.mau.fi/util/exerrors"
	"maunium.net/go/mautrix/crypto/canonicaljson"
	"maunium.net/go/mautrix/crypto/goolm/account"

	pb "keywell.example/go-worker/keywellv1"
)

const algorithm = "signed_curve25519"

type object = map[string]any

// device is an Olm account that signs its keys as Matrix asks.
type device struct {
	id      *pb.Device
	account *account.Account
}

func newDevice(userID, deviceID string) *device {
	return &device{&pb.Device{UserId: userID, DeviceId: deviceID}, exerrors.Must(account.NewAccount())}
}

func (d *device) identity() string {
	ed25519, curve25519 := exerrors.Must2(d.account.IdentityKeys())
	return d.sign(object{
		"user_id":    d.id.UserId,
		"device_id":  d.id.DeviceId,
		"algorithms": []string{"m.olm.v1.curve25519-aes-sha2", "m.megolm.v1.aes-sha2"},
		"keys":       object{"curve25519:" + d.id.DeviceId: curve25519, "ed25519:" + d.id.DeviceId: ed25519},
	})
}

// unpublishedKeys returns at least count keys, among them those of a failed upload.
func (d *device) unpublishedKeys(count int) (keys []*pb.Key) {
	missing := max(0, count-len(exerrors.Must(d.account.OneTimeKeys())))
	exerrors.PanicIfNotNil(d.account.GenOneTimeKeys(uint(missing)))
	for id, key := range exerrors.Must(d.account.OneTimeKeys()) {
		keys = append(keys, &pb.Key{KeyId: algorithm + ":" + id, Json: d.sign(object{"key": key})})
	}
	return keys
}

func (d *device) sign(value object) string {
	signature := exerrors.Must(d.account.Sign(exerrors.Must(canonicaljson.Marshal(value))))
	value["signatures"] = object{d.id.UserId: object{"ed25519:" + d.id.DeviceId: string(signature)}}
	return string(exerrors.Must(canonicaljson.Marshal(value)))
}
