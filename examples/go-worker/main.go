// A worker: keeps its users' devices stocked with keys, and decrypts their to-device messages.
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"keywell.example/keywell.git/clients/go/keywell"
	pb "keywell.example/keywell.git/clients/go/keywellv1"
)

const target, lowWater = 50, 25

func main() {
	ctx, token := context.Background(), os.Getenv("KEYWELL_GRPC_TOKEN")
	if len(os.Args) < 4 || token == "" {
		log.Fatal("usage: KEYWELL_GRPC_TOKEN=TOKEN go-worker HOST:PORT INDEX/COUNT FOLDER USER_ID...")
	}
	client, shard, folder := must(keywell.Dial(os.Args[1], token)), must(keywell.ParseShard(os.Args[2])), os.Args[3]
	topUp := func(d *device) {
		// A change may come twice, so ask for the count: an upload without keys returns it.
		held := must(client.UploadKeys(ctx, d.upload(0, false))).Counts
		must(client.UploadKeys(ctx, d.upload(target-int(held.OneTimeKeys[algorithm]), len(held.UnusedFallbackAlgorithms) == 0)))
		d.markPublished()
	}
	own := map[string]*device{}
	for _, userID := range os.Args[4:] {
		if shard.Has(userID) {
			own[userID] = openDevice(folder, userID)
			topUp(own[userID])
		}
	}

	go func() {
		cursor := keywell.CursorFile(filepath.Join(folder, fmt.Sprint("cursor-", shard.Index)))
		log.Fatal(client.WatchCounts(ctx, shard, lowWater, cursor, func(changes []*pb.DeviceCounts) error {
			for _, change := range changes {
				if d := own[change.Device.UserId]; d != nil {
					topUp(d)
				}
			}
			return nil
		}))
	}()
	log.Fatal(client.ReceiveMessages(ctx, shard, func(messages []*pb.ToDeviceMessage) error {
		for _, message := range messages {
			// Anyone can send a message, so one that makes no sense is passed over.
			var event olmEvent
			if json.Unmarshal([]byte(message.Json), &event) == nil && own[event.To] != nil {
				own[event.To].decrypt(&event, func(text []byte) { fmt.Printf("%s got %q\n", event.To, text) })
			}
		}
		return nil
	}))
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}
