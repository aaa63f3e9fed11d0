# shellcheck shell=bash disable=SC2154
# The clustered store on one Cassandra node: its rates beside the release's, and its costs.

declare -F cluster_run >/dev/null || source scripts/lib/cluster-bench.sh
source scripts/lib/cluster-rates.sh

bench_cassandra() {
    cluster_run 1 10000 3 single relay batch two disk cold topup upload workers partitions faults sustained
}

row_disk() {
    cluster_await "a checkpoint" cluster_is_trimmed stored
    cassandra_nodetool "$scratch/cassandra" 1 flush stored
    cassandra_nodetool "$scratch/cassandra" 1 compact stored
    add bytes "$(calculate "$(du -sb "$scratch/cassandra/1/data/stored" | cut -f1) / $cluster_devices / $KEYS_PER_DEVICE")"
    show "Bytes a key once trimmed, every table" bytes
    judge "bytes" "$(median bytes)" '<= 130'
}

store_reads() {
    local name sum=0
    for name; do
        sum=$((sum + $(metric "$name" keywell_log_reads_total) + $(metric "$name" keywell_row_reads_total)))
    done
    echo $sum
}

# The workers watch on a replica that takes no claims, so that it can't answer from its own writes.
row_workers() {
    local workers before sizes=(--devices $((cluster_devices / 10)) --random-signatures --audit 1)
    cluster_serve claimed workers --forwarding off
    cluster_serve watched workers --forwarding off
    loadtest claimed bulk-load "${sizes[@]}"
    for workers in 1 8; do
        before=$(store_reads claimed watched)
        "$bin_dir/keywell-bench" watch "$(url_of watched gRPC)" "$CLUSTER_AS_TOKEN" $workers 5 >"$scratch/heard-$workers.figure" &
        server_pids["workers"]=$!
        loadtest claimed room-join "${sizes[@]}" --resume --batch 10 --rate 50 --duration 4
        wait "${server_pids[workers]}" || fail "the workers failed"
        unset "server_pids[workers]"
        add "reads-$workers" $(($(store_reads claimed watched) - before))
        show "Store reads, $workers watching $(median "heard-$workers") changes" "reads-$workers"
    done
    cluster_stop claimed watched
    judge_ratio "eight over one" reads-8 reads-1 '<= 2'
}

# Cassandra counts the writes to each partition of every table, so no hot one can hide. A
# conditional write shows as its three or so writes to that partition's row in system.paxos.
row_partitions() {
    local logs sizes=(--devices 400 --random-signatures --audit 1)
    for logs in 4 16; do
        cluster_serve partitions "logs$logs" --log-shards $logs
        loadtest partitions bulk-load "${sizes[@]}"
        cassandra_nodetool "$scratch/cassandra" 1 profileload -a WRITES -s 1024 -k 1000 4000 >"$scratch/partitions.txt" &
        server_pids["sampler"]=$!
        while kill -0 "${server_pids[sampler]}" 2>/dev/null; do
            loadtest partitions single "${sizes[@]}" --resume --in-flight 2 --rate 200 --duration 2
        done
        wait "${server_pids[sampler]}" || fail "nodetool profileload failed: $(<"$scratch/partitions.txt")"
        unset "server_pids[sampler]"
        stop_server partitions
        awk -v keyspace="logs$logs." 'index($1, keyspace) == 1 || $1 == "system.paxos" { print $(NF - 1) }' \
            "$scratch/partitions.txt" | sort -rn >"$scratch/counts.txt"
        [[ -s $scratch/counts.txt ]] || fail "Cassandra sampled no write: $(head "$scratch/partitions.txt")"
        echo "Writes to the busiest partitions, $logs logs: $(head -n $((logs + 2)) "$scratch/counts.txt" | xargs)"
        add "share-$logs" "$(awk 'NR == 1 { most = $1 } { all += $1 } END { print 100 * most / all }' "$scratch/counts.txt")"
        show "The busiest one's share of writes, $logs logs, %" "share-$logs"
    done
    judge_ratio "16 logs over 4" share-16 share-4 '<= 0.5'
}

# Claims go to the two others, which forward a part of each to the one that fails.
row_faults() {
    local signal n sizes=(--devices $((cluster_devices / 10)) --random-signatures)
    for n in 0 1 2; do cluster_serve "replica$n" faults --log-shards 4; done
    loadtest replica0 bulk-load "${sizes[@]}"
    for signal in KILL STOP TERM; do
        for n in 0 1 2; do
            cluster_await "three replicas to share the logs" cluster_shares_logs replica{0,1,2}
            fault_turn $signal $n "${sizes[@]}"
        done
        show "Longest wait of a claim at SIG$signal, ms" "wait-$signal"
    done
    cluster_stop replica{0,1,2}
    judge "longest of all, ms" "$(sort -g "$scratch"/wait-*.figure | tail -n 1)" '<= 5000'
    judge "keys that were asked for and didn't come" "$(paste -sd+ "$scratch/missing.figure")" '== 0'
    judge "most keys burnt by a fault" "$(sort -g "$scratch/burnt.figure" | tail -n 1)" '<= 16 * 10'
}

# fault_turn SIGNAL N [FLAG]...
fault_turn() {
    local victim=replica$2 first=replica$((($2 + 1) % 3)) second=replica$((($2 + 2) % 3))
    local issued
    issued=$(metric $first keywell_issued_keys_total)
    (cluster_await "claims" has_issued_over $first "$issued" && kill -s "$1" "${server_pids[$victim]}") &
    server_pids["fault"]=$!
    loadtest $first room-join "${@:3}" --http-url "$(url_of $second HTTP)" --resume --batch 10 --rate 80 \
        --duration 2.5 --tolerate-errors
    wait "${server_pids[fault]}"
    unset "server_pids[fault]"
    keep "wait-$1" .claim.latency_ms.max
    keep missing .shortfall.missing_keys
    keep burnt .audit.burnt_keys
    if [[ $1 == STOP ]]; then
        kill -CONT "${server_pids[$victim]}"
    else
        wait "${server_pids[$victim]}" || true
        cluster_serve "$victim" faults
    fi
} 2> >(grep -v ' Killed ' >&2)

has_issued_over() {
    (($(metric "$1" keywell_issued_keys_total) > $2))
}

# Over twice the cache. Last, since it leaves the node compacting.
row_sustained() {
    local sizes=(--devices $((cluster_devices * 10)) --random-signatures --audit 200 --bridge-listen "$cluster_bridge")
    cluster_serve sustained sustained "${SMALL_CACHE[@]}" --bridge-url "http://$cluster_bridge"
    loadtest sustained bulk-load "${sizes[@]}"
    keep bulk .upload.keys_per_second
    show "Bulk load of ten times the devices, keys/s" bulk
    judge "its peak memory beyond the cache, MB" "$(peak_megabytes sustained) - $SMALL_CACHE_MEGABYTES" '<= 150'
    cluster_await "a checkpoint" cluster_is_trimmed sustained
    loadtest sustained room-join "${sizes[@]}" --resume --batch 100 --max-claims $((cluster_devices * 300))
    keep sustained .claim.keys_per_second
    keep sustained-p99 .claim.latency_ms.p99
    show "Sustained, 100 a claim, with a bridge, keys/s" sustained
    show "Its p99, ms" sustained-p99
    judge "peak memory beyond the cache, MB" "$(peak_megabytes sustained) - $SMALL_CACHE_MEGABYTES" '<= 150'
    stop_server sustained
}
