// Package keywell is a bridge worker's client for keywell.
//
// Each call of [Client] is sent again exactly when that is safe. [Client.WatchCounts] and
// [Client.ReceiveMessages] follow one [Shard] of the users through restarts of either side.
package keywell

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"

	"keywell.example/keywell.git/clients/go/keywellv1"
)

// Over the largest claim that keywell answers by default.
const maxAnswerBytes = 256 << 20

var lookupHost = net.DefaultResolver.LookupHost

// Client is a connection to keywell. It is safe for concurrent use once its fields are set.
type Client struct {
	// Conn sends the token, and can serve the generated clients of other services.
	Conn *grpc.ClientConn
	// Patience is how long a call may take with all its attempts. Dial sets a minute.
	Patience time.Duration
	// Log hears of streams that are opened again.
	Log *slog.Logger

	keys     keywellv1.KeyServiceClient
	messages keywellv1.MessageServiceClient
}

// Dial makes a client for HOST:PORT with keywell's gRPC token. Calls are spread over all of the
// host's addresses. It connects when first used, in plain text unless an option gives it
// transport credentials.
func Dial(address, token string, options ...grpc.DialOption) (*Client, error) {
	if strings.HasPrefix(address, "http://") || strings.HasPrefix(address, "https://") {
		return nil, errors.New("keywell: give the address as HOST:PORT, and TLS as an option")
	}
	if strings.ContainsFunc(token, func(r rune) bool { return r < ' ' || r > '~' }) {
		return nil, errors.New("keywell: the token has a line ending, or another character that is not visible ASCII")
	}
	pauses := backoff.DefaultConfig
	pauses.BaseDelay, pauses.MaxDelay = firstPause, longestPause
	conn, err := grpc.NewClient(address, append([]grpc.DialOption{
		grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithPerRPCCredentials(bearer(token)),
		grpc.WithResolvers(pollingDNS{lookupHost}),
		grpc.WithDefaultServiceConfig(`{"loadBalancingConfig": [{"round_robin": {}}]}`),
		// No service config may resend a claim. gRPC still resends what keywell is known not to have seen.
		grpc.WithDisableRetry(),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: pauses, MinConnectTimeout: 10 * time.Second}),
		// A stream to a machine that has vanished would wait for ever.
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 20 * time.Second}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxAnswerBytes)),
	}, options...)...)
	if err != nil {
		return nil, err
	}
	return &Client{
		Conn:     conn,
		Patience: time.Minute,
		Log:      slog.Default(),
		keys:     keywellv1.NewKeyServiceClient(conn),
		messages: keywellv1.NewMessageServiceClient(conn),
	}, nil
}

// Close ends the connection, and with it every call and loop.
func (c *Client) Close() error {
	return c.Conn.Close()
}

type bearer string

func (b bearer) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return map[string]string{"authorization": "Bearer " + string(b)}, nil
}

func (bearer) RequireTransportSecurity() bool {
	return false
}
