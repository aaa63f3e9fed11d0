package keywell

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"keywell.example/keywell.git/clients/go/keywellv1"
)

// ErrTakenOver means that another worker has the shard now. Stop: connecting again would take it back.
var ErrTakenOver = errors.New("keywell: the shard was taken over")

// ReceiveMessages takes the shard over, and gives handler its to-device messages, in order. They
// are acknowledged after the handler returns nil, so save their effects before that, and expect
// some twice after a crash. Anyone can send a message: fail only for faults of your own.
//
// It connects again until the context ends, and otherwise returns only what no retry can mend:
// the handler's error, [ErrTakenOver], or a refusal.
func (c *Client) ReceiveMessages(ctx context.Context, shard Shard, handler func([]*keywellv1.ToDeviceMessage) error) error {
	request := &keywellv1.ReceiveMessagesRequest{Shard: shard.Index, ShardCount: shard.Count, Worker: rand.Uint64()}
	return c.follow(ctx, func(ctx context.Context, pause *pauses) error {
		err := c.receive(ctx, request, pause, handler)
		if status.Code(err) == codes.Aborted {
			return final{fmt.Errorf("%w: %s", ErrTakenOver, status.Convert(err).Message())}
		}
		return err
	})
}

func (c *Client) receive(ctx context.Context, request *keywellv1.ReceiveMessagesRequest, pause *pauses, handler func([]*keywellv1.ToDeviceMessage) error) error {
	stream, err := c.messages.ReceiveMessages(ctx, request)
	if err != nil {
		return err
	}
	// Without headers the call has failed, and Recv says why.
	if headers, _ := stream.Header(); headers != nil {
		request.Resumes, *pause = true, pauses{}
	}
	for {
		answer, err := stream.Recv()
		if err != nil {
			return err
		}
		if err := handler(answer.Messages); err != nil {
			return final{err}
		}
		_, err = retried(ctx, c, c.messages.AckMessages, &keywellv1.AckMessagesRequest{Receipt: answer.Receipt})
		if status.Code(err) == codes.FailedPrecondition {
			// The store was restored, and a new stream has the right receipts.
			return status.Error(codes.Unavailable, status.Convert(err).Message())
		} else if err != nil {
			return err
		}
	}
}
