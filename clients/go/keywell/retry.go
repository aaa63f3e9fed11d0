package keywell

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

const (
	firstPause = 50 * time.Millisecond
	// Short, since messages wait for as long after keywell is back.
	longestPause = time.Second
)

// isTransient also covers the ways in which a proxy breaks a call.
func isTransient(err error) bool {
	switch status.Code(err) {
	case codes.Unavailable, codes.DeadlineExceeded, codes.Internal:
		return true
	}
	return errors.Is(err, io.EOF)
}

// pauses grow from one attempt to the next. The zero value starts again.
type pauses struct{ last time.Duration }

// wait reports whether the context is still live afterwards.
func (p *pauses) wait(ctx context.Context) bool {
	p.last = min(max(2*p.last, firstPause), longestPause)
	select {
	case <-ctx.Done():
	case <-time.After(p.last/2 + rand.N(p.last/2)):
	}
	return ctx.Err() == nil
}

type method[Q, A any] func(context.Context, Q, ...grpc.CallOption) (A, error)

func once[Q, A any](ctx context.Context, c *Client, call method[Q, A], request Q) (A, error) {
	ctx, cancel := context.WithTimeout(ctx, c.Patience)
	defer cancel()
	return call(ctx, request)
}

func retried[Q, A any](ctx context.Context, c *Client, call method[Q, A], request Q) (A, error) {
	ctx, cancel := context.WithTimeout(ctx, c.Patience)
	defer cancel()
	var pause pauses
	for {
		answer, err := call(ctx, request)
		if !isTransient(err) || !pause.wait(ctx) {
			return answer, err
		}
	}
}

// final marks an error of the caller's own code, which ends a loop whatever it wraps.
type final struct{ error }

// follow runs a stream again and again, until it fails in a way that no retry can mend.
func (c *Client) follow(ctx context.Context, stream func(context.Context, *pauses) error) error {
	var pause pauses
	for {
		attempt, cancel := context.WithCancel(ctx)
		err := stream(attempt, &pause)
		cancel()
		if own, ok := err.(final); ok {
			return own.error
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
		// Another replica may have room for a stream.
		if !isTransient(err) && status.Code(err) != codes.ResourceExhausted {
			return err
		}
		c.Log.WarnContext(ctx, "lost keywell; connecting again", "error", err)
		pause.wait(ctx)
	}
}
