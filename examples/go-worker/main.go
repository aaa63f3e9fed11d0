// A worker that keeps one device stocked with one-time keys.
package main

//go:generate ./generate

import (
	"context"
	"log"
	"os"
	"slices"
	"time"

	"go.mau.fi/util/exerrors"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	pb "keywell.example/go-worker/keywellv1"
)

const (
	target   = 50
	lowWater = 25
)

type worker struct {
	keywell pb.KeyServiceClient
	device  *device
	cursor  []byte
}

func main() {
	token := os.Getenv("KEYWELL_GRPC_TOKEN")
	if len(os.Args) != 4 || token == "" {
		log.Fatal("usage: KEYWELL_GRPC_TOKEN=TOKEN go-worker HOST:PORT USER_ID DEVICE_ID")
	}
	plaintext := grpc.WithTransportCredentials(insecure.NewCredentials())
	connection := exerrors.Must(grpc.NewClient(os.Args[1], plaintext))
	ctx := metadata.AppendToOutgoingContext(context.Background(), "authorization", "Bearer "+token)
	w := worker{keywell: pb.NewKeyServiceClient(connection), device: newDevice(os.Args[2], os.Args[3])}
	for {
		err := w.watch(ctx)
		if status.Code(err) != codes.Unavailable {
			log.Fatal(err)
		}
		log.Print("trying again: ", err)
		time.Sleep(time.Second)
	}
}

// watch tops the device up whenever it runs low, until a call fails.
func (w *worker) watch(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := w.keywell.WatchCounts(ctx, &pb.WatchCountsRequest{Cursor: w.cursor, Below: lowWater})
	if err != nil {
		return err
	}
	for {
		batch, err := stream.Recv()
		if err != nil {
			return err
		}
		// The first upload waits for the first cursor, so that no claim falls between the two.
		if w.cursor == nil || slices.ContainsFunc(batch.Changes, w.isOurs) {
			if err := w.topUp(ctx); err != nil {
				return err
			}
		}
		// Only now: after a failure, the old cursor brings the change again.
		w.cursor = batch.Cursor
	}
}

func (w *worker) isOurs(change *pb.DeviceCounts) bool {
	return proto.Equal(change.Device, w.device.id)
}

func (w *worker) topUp(ctx context.Context) error {
	// A change may come twice, so ask for the count: an upload without keys returns it.
	upload := &pb.UploadKeysRequest{Device: w.device.id, DeviceKeysJson: w.device.identity()}
	held, err := w.keywell.UploadKeys(ctx, upload)
	if err != nil {
		return err
	}
	upload.OneTimeKeys = w.device.unpublishedKeys(target - int(held.Counts.OneTimeKeys[algorithm]))
	if _, err := w.keywell.UploadKeys(ctx, upload); err != nil {
		return err
	}
	w.device.account.MarkKeysAsPublished()
	log.Printf("uploaded %d keys", len(upload.OneTimeKeys))
	return nil
}
