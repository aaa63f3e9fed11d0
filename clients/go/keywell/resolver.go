package keywell

import (
	"context"
	"net"
	"time"

	"google.golang.org/grpc/resolver"
)

// Well under the chart's drain-delay, so that a replica is dropped before it goes.
const lookupInterval = 2 * time.Second

// pollingDNS follows a name's addresses. gRPC's own resolver looks again only after a connection
// has ended, and then at most every 30 s, so it misses new replicas.
type pollingDNS struct {
	lookup func(ctx context.Context, host string) ([]string, error)
}

func (pollingDNS) Scheme() string { return "dns" }

func (dns pollingDNS) Build(target resolver.Target, conn resolver.ClientConn, options resolver.BuildOptions) (resolver.Resolver, error) {
	host, port, err := net.SplitHostPort(target.Endpoint())
	if err != nil || host == "" || target.URL.Host != "" {
		// Only gRPC's own knows default hosts and ports, and other name servers.
		return resolver.Get("dns").Build(target, conn, options)
	}
	ctx, stop := context.WithCancel(context.Background())
	go func() {
		for ctx.Err() == nil {
			if found, err := dns.lookup(ctx, host); err != nil {
				conn.ReportError(err)
			} else {
				_ = conn.UpdateState(stateOf(found, port))
			}
			select {
			case <-ctx.Done():
			case <-time.After(lookupInterval):
			}
		}
	}()
	return polling(stop), nil
}

func stateOf(hosts []string, port string) (state resolver.State) {
	for _, host := range hosts {
		state.Addresses = append(state.Addresses, resolver.Address{Addr: net.JoinHostPort(host, port)})
	}
	return state
}

type polling context.CancelFunc

func (polling) ResolveNow(resolver.ResolveNowOptions) {}

func (stop polling) Close() { stop() }
