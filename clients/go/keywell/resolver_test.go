package keywell

import (
	"context"
	"io"
	"net"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/peer"

	pb "keywell.example/keywell.git/clients/go/keywellv1"
)

// relay makes the test's keywell answer at a further loopback address, on the same port.
func relay(t *testing.T, address, target string) {
	listener := must(net.Listen("tcp", address))
	t.Cleanup(func() { _ = listener.Close() })
	pipe := func(to, from net.Conn) {
		_, _ = io.Copy(to, from)
		_ = to.Close()
	}
	go func() {
		for {
			caller, err := listener.Accept()
			if err != nil {
				return
			}
			server := must(net.Dial("tcp", target))
			go pipe(caller, server)
			go pipe(server, caller)
		}
	}()
}

func TestCallsSpreadOverTheAddressesThatANameGains(t *testing.T) {
	first := os.Getenv("KEYWELL_TEST_GRPC")
	_, port, _ := net.SplitHostPort(first)
	relay(t, "127.0.0.2:"+port, first)
	var lookups atomic.Int32
	lookupHost = func(context.Context, string) ([]string, error) {
		// Nothing listens at the third.
		return []string{"127.0.0.1", "127.0.0.2", "127.0.0.3"}[:min(3, 2*lookups.Add(1)-1)], nil
	}
	defer func() { lookupHost = net.DefaultResolver.LookupHost }()
	client := must(Dial("keywell-headless:"+port, os.Getenv("KEYWELL_TEST_AS_TOKEN")))
	defer client.Close()

	calls, deadline := map[string]int{}, time.Now().Add(time.Minute)
	for calls[first] < 50 || calls["127.0.0.2:"+port] < 50 {
		var answered peer.Peer
		must(client.keys.GetCounts(t.Context(), &pb.GetCountsRequest{}, grpc.Peer(&answered)))
		if calls[answered.Addr.String()]++; time.Now().After(deadline) {
			t.Fatal(calls)
		}
		time.Sleep(10 * time.Millisecond)
	}
}
