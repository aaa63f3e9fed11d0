package keywell

// These run against a real keywell, which the test workers::libraries of scripts/test starts.

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "keywell.example/keywell.git/clients/go/keywellv1"
)

var errStop = errors.New("stop")

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func dial(t *testing.T, options ...grpc.DialOption) *Client {
	address := os.Getenv("KEYWELL_TEST_GRPC")
	if address == "" {
		t.Fatal("needs a keywell: run scripts/test --test it workers::libraries")
	}
	client := must(Dial(address, os.Getenv("KEYWELL_TEST_AS_TOKEN"), options...))
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func upload(name string, keys int) *pb.UploadKeysRequest {
	request := &pb.UploadKeysRequest{Device: &pb.Device{UserId: "@_bridge_" + name + ":localhost", DeviceId: "GO"}}
	for number := range keys {
		request.OneTimeKeys = append(request.OneTimeKeys, &pb.Key{KeyId: fmt.Sprint("k:", number), Json: fmt.Sprintf(`"%d"`, number)})
	}
	return request
}

// losingAnswers lets calls reach keywell, and loses the next answers.
func losingAnswers(count *atomic.Int32) grpc.DialOption {
	return grpc.WithUnaryInterceptor(func(ctx context.Context, name string, request, answer any, conn *grpc.ClientConn, call grpc.UnaryInvoker, options ...grpc.CallOption) error {
		if err := call(ctx, name, request, answer, conn, options...); err != nil || count.Add(-1) < 0 {
			return err
		}
		return status.Error(codes.Unavailable, "lost on purpose")
	})
}

func TestATokenWithALineEndingIsRefusedAtOnce(t *testing.T) {
	if _, err := Dial("127.0.0.1:1", "token\n"); err == nil || !strings.Contains(err.Error(), "line ending") {
		t.Fatal(err)
	}
}

func TestAnUploadIsResentAndAClaimNever(t *testing.T) {
	var lose atomic.Int32
	client, keys := dial(t, losingAnswers(&lose)), upload("lossy", 5)
	lose.Store(2)
	must(client.UploadKeys(t.Context(), keys))
	lose.Store(1)
	_, err := client.ClaimKeys(t.Context(), &pb.ClaimKeysRequest{Claims: []*pb.Claim{{Device: keys.Device, Algorithm: "k"}}})
	left := must(client.GetCounts(t.Context(), keys.Device))[0].Counts.OneTimeKeys["k"]
	if status.Code(err) != codes.Unavailable || left != 4 {
		t.Fatal(err, left)
	}
}

// keywell sends a GOAWAY on each connection after 200 ms.
func TestAClaimAfterAGoawaySucceedsWhileAStreamIsOpen(t *testing.T) {
	client, keys := dial(t), upload("leaving", 10)
	must(client.UploadKeys(t.Context(), keys))
	for range keys.OneTimeKeys {
		must(client.keys.WatchCounts(t.Context(), &pb.WatchCountsRequest{}))
		time.Sleep(70 * time.Millisecond)
		results := must(client.ClaimKeys(t.Context(), &pb.ClaimKeysRequest{Claims: []*pb.Claim{{Device: keys.Device, Algorithm: "k"}}}))
		if len(results[0].OneTimeKeys) != 1 {
			t.Fatal(results)
		}
	}
}

func TestDevicesAreLoadedListedResetAndDeleted(t *testing.T) {
	client, ctx := dial(t), t.Context()
	var uploads []*pb.UploadKeysRequest
	for number := range 600 {
		uploads = append(uploads, upload("many", 1))
		uploads[number].Device.DeviceId = fmt.Sprint(number)
	}
	user := uploads[0].Device.UserId
	loaded, dropped := len(must(client.BulkUploadKeys(ctx, uploads))), must(client.ResetKeys(ctx, uploads[0].Device))
	err := client.DeleteDevice(ctx, uploads[1].Device)
	listed := len(must(client.ListDevices(ctx, user)))
	err = errors.Join(err, client.DeleteUser(ctx, user))
	if left := len(must(client.ListDevices(ctx, user))); err != nil || loaded != 600 || dropped != 1 || listed != 599 || left != 0 {
		t.Fatal(err, loaded, dropped, listed, left)
	}
}

func TestAWatcherResumesFromTheCursorThatItSaved(t *testing.T) {
	client, cursors := dial(t), CursorFile(filepath.Join(t.TempDir(), "cursor"))
	// Until the handler has heard of a user, where it fails. It says who came first.
	watch := func(until string, atFirst func()) (heard string) {
		err := client.WatchCounts(t.Context(), Shard{}, 0, cursors, func(changes []*pb.DeviceCounts) error {
			for _, change := range changes {
				if heard += change.Device.UserId; strings.Contains(change.Device.UserId, until) {
					return errStop
				} else if strings.Contains(change.Device.UserId, "early") {
					atFirst()
				}
			}
			return nil
		})
		if err != errStop {
			t.Fatal(err)
		}
		return heard
	}
	must(client.UploadKeys(t.Context(), upload("early", 1)))
	watch("late", func() { must(client.UploadKeys(t.Context(), upload("late", 1))) })
	if heard := watch("late", func() {}); strings.Contains(heard, "early") {
		t.Fatal("heard again: ", heard)
	}
}

func send(t *testing.T, text string) {
	body := `{"to_device":[{"to_user_id":"@_bridge_a:localhost","content":"` + text + `"}]}`
	url := os.Getenv("KEYWELL_TEST_HTTP") + "/_matrix/app/v1/transactions/" + text
	request := must(http.NewRequest(http.MethodPut, url, strings.NewReader(body)))
	request.Header.Set("Authorization", "Bearer "+os.Getenv("KEYWELL_TEST_HS_TOKEN"))
	answer := must(http.DefaultClient.Do(request))
	if answer.Body.Close(); answer.StatusCode != http.StatusOK {
		t.Error(answer.Status)
	}
}

func TestOnlyWhatTheHandlerTookIsAcknowledgedAndATakeoverEndsTheLoop(t *testing.T) {
	client, heard, ended := dial(t), make(chan string, 8), make(chan error, 3)
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	start := func(verdict func(json string) error) {
		go func() {
			ended <- client.ReceiveMessages(ctx, Shard{}, func(messages []*pb.ToDeviceMessage) error {
				heard <- messages[0].Json
				return verdict(messages[0].Json)
			})
		}()
	}
	expect := func(text string) {
		if json := <-heard; !strings.Contains(json, text) {
			t.Fatalf("wanted %s, got %s", text, json)
		}
	}
	start(func(json string) error {
		if strings.Contains(json, "second") {
			return errStop
		}
		return nil
	})
	send(t, "first")
	expect("first")
	send(t, "second")
	expect("second")
	if err := <-ended; err != errStop {
		t.Fatal(err)
	}
	start(func(string) error { return nil })
	expect("second")
	start(func(string) error { return nil })
	if err := <-ended; !errors.Is(err, ErrTakenOver) {
		t.Fatal(err)
	}
}

func TestAWorkerThatWasCutOffLeavesTheShardToItsSuccessor(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	successor, cut := dial(t), func() {}
	cuttable := grpc.WithStreamInterceptor(func(ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, name string, open grpc.Streamer, options ...grpc.CallOption) (grpc.ClientStream, error) {
		cut()
		return open(ctx, desc, conn, name, options...)
	})
	// The acknowledgement fails as after a restore, so the worker connects again. By then it is replaced.
	refusing := grpc.WithUnaryInterceptor(func(context.Context, string, any, any, *grpc.ClientConn, grpc.UnaryInvoker, ...grpc.CallOption) error {
		cut = func() { must(must(successor.messages.ReceiveMessages(ctx, &pb.ReceiveMessagesRequest{})).Recv()) }
		return status.Error(codes.FailedPrecondition, "refused on purpose")
	})
	send(t, "contested")
	err := dial(t, cuttable, refusing).ReceiveMessages(ctx, Shard{}, func([]*pb.ToDeviceMessage) error { return nil })
	if !errors.Is(err, ErrTakenOver) {
		t.Fatal(err)
	}
}
