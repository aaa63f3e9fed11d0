package main

import (
	"bytes"
	"errors"
	"io/fs"
	"log"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"maunium.net/go/mautrix/crypto/canonicaljson"
	"maunium.net/go/mautrix/crypto/goolm/account"
	"maunium.net/go/mautrix/crypto/goolm/session"
	"maunium.net/go/mautrix/crypto/olm"
	"maunium.net/go/mautrix/id"

	pb "keywell.example/keywell.git/clients/go/keywellv1"
)

const algorithm, deviceID = "signed_curve25519", "WORKER"

var pickleKey = []byte("an example's key")

type object = map[string]any

type olmEvent struct {
	To      string `json:"to_user_id"`
	Content struct {
		Ciphertext map[id.Curve25519]struct {
			Type id.OlmMsgType
			Body string
		}
	}
}

// device is a user's Olm account and sessions, in a file. A real bridge keeps them in its database.
type device struct {
	userID, file string
	lock         sync.Mutex
	account      *account.Account
	sessions     []olm.Session
}

func openDevice(folder, userID string) *device {
	d := &device{userID: userID, file: filepath.Join(folder, strings.ReplaceAll(userID, "/", "%")+".pickle")}
	saved, err := os.ReadFile(d.file)
	if errors.Is(err, fs.ErrNotExist) {
		d.account = must(account.NewAccount())
		return d
	}
	pickles := bytes.Fields(must(saved, err))
	d.account = must(account.AccountFromPickled(pickles[0], pickleKey))
	for _, pickle := range pickles[1:] {
		d.sessions = append(d.sessions, must(session.OlmSessionFromPickled(pickle, pickleKey)))
	}
	return d
}

// edit locks the device, and returns the function that saves and unlocks it.
func (d *device) edit() (save func()) {
	d.lock.Lock()
	return func() {
		defer d.lock.Unlock()
		pickles := [][]byte{must(d.account.Pickle(pickleKey))}
		for _, s := range d.sessions {
			pickles = append(pickles, must(s.Pickle(pickleKey)))
		}
		must(0, os.WriteFile(d.file+".new", bytes.Join(pickles, []byte("\n")), 0o600))
		must(0, os.Rename(d.file+".new", d.file))
	}
}

// upload has its identity and, if count is above 0, at least so many keys, among them those of a failed upload.
// A new fallback key keeps the device reachable while keywell is down.
func (d *device) upload(count int, needsFallback bool) *pb.UploadKeysRequest {
	defer d.edit()()
	ed25519, curve25519, err := d.account.IdentityKeys()
	upload := &pb.UploadKeysRequest{
		Device: &pb.Device{UserId: d.userID, DeviceId: deviceID},
		DeviceKeysJson: d.sign(object{
			"user_id":    d.userID,
			"device_id":  deviceID,
			"algorithms": []string{"m.olm.v1.curve25519-aes-sha2", "m.megolm.v1.aes-sha2"},
			"keys":       object{"curve25519:" + deviceID: must(curve25519, err), "ed25519:" + deviceID: ed25519},
		}),
	}
	if count > 0 {
		must(0, d.account.GenOneTimeKeys(uint(max(0, count-len(must(d.account.OneTimeKeys()))))))
		for keyID, key := range must(d.account.OneTimeKeys()) {
			upload.OneTimeKeys = append(upload.OneTimeKeys, &pb.Key{KeyId: algorithm + ":" + keyID, Json: d.sign(object{"key": key})})
		}
	}
	if needsFallback && len(d.account.FallbackKeyUnpublished()) == 0 {
		must(0, d.account.GenFallbackKey())
	}
	for keyID, key := range d.account.FallbackKeyUnpublished() {
		upload.FallbackKeys = append(upload.FallbackKeys, &pb.Key{KeyId: algorithm + ":" + keyID, Json: d.sign(object{"key": key, "fallback": true})})
	}
	return upload
}

func (d *device) markPublished() {
	defer d.edit()()
	d.account.MarkKeysAsPublished()
}

// decrypt acts on the text before it saves the session, which can't decrypt that message again.
func (d *device) decrypt(event *olmEvent, act func(text []byte)) {
	defer d.edit()()
	_, curve25519, err := d.account.IdentityKeys()
	message := event.Content.Ciphertext[must(curve25519, err)]
	for _, s := range d.sessions {
		if text, err := s.Decrypt(message.Body, message.Type); err == nil {
			act(text)
			return
		}
	}
	if s, err := d.account.NewInboundSession(message.Body); err == nil {
		if text, err := s.Decrypt(message.Body, message.Type); err == nil {
			act(text)
			d.sessions = append(d.sessions, s)
			must(0, d.account.RemoveOneTimeKeys(s))
			return
		}
	}
	log.Print(d.userID, " got a repeat, or a message that it can't decrypt")
}

func (d *device) sign(value object) string {
	signature := must(d.account.Sign(must(canonicaljson.Marshal(value))))
	value["signatures"] = object{d.userID: object{"ed25519:" + deviceID: string(signature)}}
	return string(must(canonicaljson.Marshal(value)))
}
