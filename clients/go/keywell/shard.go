package keywell

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/zeebo/xxh3"
)

// Shard is one worker's part of the users: number Index of Count, from 0. The zero value has every user.
type Shard struct{ Index, Count uint32 }

// ShardOf returns the one of count shards that has a user.
func ShardOf(userID string, count uint32) Shard {
	return Shard{uint32(xxh3.HashString(userID) % uint64(max(count, 1))), count}
}

// ParseShard reads INDEX/COUNT, such as 0/3.
func ParseShard(text string) (Shard, error) {
	first, second, _ := strings.Cut(text, "/")
	index, indexErr := strconv.ParseUint(first, 10, 32)
	count, countErr := strconv.ParseUint(second, 10, 32)
	if indexErr != nil || countErr != nil || index >= count {
		return Shard{}, fmt.Errorf("keywell: %q is not a shard: write INDEX/COUNT with the lower first, such as 0/3", text)
	}
	return Shard{uint32(index), uint32(count)}, nil
}

// Has reports whether the user is this shard's.
func (s Shard) Has(userID string) bool {
	return s == ShardOf(userID, s.Count)
}
