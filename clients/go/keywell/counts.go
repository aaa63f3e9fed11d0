package keywell

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"keywell.example/keywell.git/clients/go/keywellv1"
)

// WatchCounts gives handler the shard's devices as they fall under below keys, or every change if
// that is 0. Each comes at least once: the cursor is saved after the handler returns. With no
// saved cursor, it begins with every device.
//
// It connects again until the context ends, and otherwise returns only what no retry can mend.
func (c *Client) WatchCounts(ctx context.Context, shard Shard, below uint32, cursors CursorStore, handler func([]*keywellv1.DeviceCounts) error) error {
	cursor, err := cursors.Load(ctx)
	if err != nil {
		return fmt.Errorf("keywell: can't load the cursor: %w", err)
	}
	return c.follow(ctx, func(ctx context.Context, pause *pauses) error {
		stream, err := c.keys.WatchCounts(ctx, &keywellv1.WatchCountsRequest{
			Shard:               shard.Index,
			ShardCount:          shard.Count,
			Below:               below,
			Cursor:              cursor,
			StartWithAllDevices: len(cursor) == 0,
		})
		if err != nil {
			return err
		}
		for {
			batch, err := stream.Recv()
			if err != nil {
				return err
			}
			*pause = pauses{}
			if len(batch.Changes) > 0 {
				if err := handler(batch.Changes); err != nil {
					return final{err}
				}
			}
			if err := cursors.Save(ctx, batch.Cursor); err != nil {
				return final{fmt.Errorf("keywell: can't save the cursor: %w", err)}
			}
			cursor = batch.Cursor
		}
	})
}

// CursorStore keeps one watcher's cursor. An older one only brings some changes again.
type CursorStore interface {
	// Load returns the last that was saved, or nothing.
	Load(ctx context.Context) ([]byte, error)
	// Save replaces it. It is called up to twenty times a second.
	Save(ctx context.Context, cursor []byte) error
}

// CursorFile is the path of a file that holds a cursor. Its folder must exist.
type CursorFile string

// Load reads the file, if there is one.
func (path CursorFile) Load(context.Context) ([]byte, error) {
	cursor, err := os.ReadFile(string(path))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return cursor, err
}

// Save replaces the file in one step.
func (path CursorFile) Save(_ context.Context, cursor []byte) error {
	draft, err := os.Create(string(path) + ".new")
	if err != nil {
		return err
	}
	_, err = draft.Write(cursor)
	if err = errors.Join(err, draft.Sync(), draft.Close()); err != nil {
		return err
	}
	return os.Rename(draft.Name(), string(path))
}
