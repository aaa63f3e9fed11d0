package keywell

import (
	"encoding/json"
	"os"
	"testing"
)

func TestThePublishedVectorsPass(t *testing.T) {
	var vectors []struct {
		UserID string `json:"user_id"`
		Shards map[uint32]uint32
	}
	text, err := os.ReadFile("../../../proto/shard-vectors.json")
	if err != nil || json.Unmarshal(text, &vectors) != nil || len(vectors) == 0 || len(vectors[0].Shards) == 0 {
		t.Fatal("can't read the vectors: ", err)
	}
	for _, vector := range vectors {
		for count, index := range vector.Shards {
			if !(Shard{index, count}).Has(vector.UserID) {
				t.Errorf("%s is in %v, not in %d", vector.UserID, ShardOf(vector.UserID, count), index)
			}
		}
	}
}

func TestAShardThatNoSplitHasIsRefused(t *testing.T) {
	for _, text := range []string{"3/3", "0/0", "1", "-1/2", "a/b", ""} {
		if shard, err := ParseShard(text); err == nil {
			t.Errorf("%q gave %v", text, shard)
		}
	}
}
