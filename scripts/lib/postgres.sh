# shellcheck shell=bash
# The PostgreSQL peer: a scratch server on loopback with a row for each key, driven by pgbench.
# The script that sources this file provides `bounded` and `add`.

# Device numbers start here, so that all IDs are as long as keywell-loadtest's.
readonly POSTGRES_FIRST_DEVICE=10000000

postgres_bin=
postgres_dir=
postgres_as_owner=()

postgres_find() {
    local dir
    while read -r dir; do
        if [[ -x $dir/initdb && -x $dir/pg_ctl && -x $dir/psql && -x $dir/pgbench ]]; then
            postgres_bin=$dir
            return
        fi
    done < <(pg_config --bindir 2>/dev/null || true; printf '%s\n' /usr/lib/postgresql/*/bin | sort -rV)
    fail "found no PostgreSQL server with pgbench: install one, or put its pg_config on PATH"
}

# Runs a server program as the owner of the data, from a directory that any user may enter.
postgres_run() {
    (cd / && "${postgres_as_owner[@]}" "$postgres_bin/$1" "${@:2}")
}

# postgres_start DIR CLIENTS: creates a server in DIR, and points psql and pgbench at it.
postgres_start() {
    local clients=$2
    postgres_find
    postgres_dir=$1
    # Inherited settings could point the clients at a real database.
    unset "${!PG@}"
    export PGHOST=127.0.0.1 PGPORT PGUSER=bench PGDATABASE=postgres PGPASSWORD
    PGPASSWORD=$(od -An -N16 -tx1 /dev/urandom | tr -d ' \n')
    mkdir -m 700 "$postgres_dir"
    echo "$PGPASSWORD" >"$postgres_dir/password"
    # PostgreSQL refuses to run as root.
    if ((EUID == 0)); then
        chown -R nobody "$postgres_dir"
        postgres_as_owner=(setpriv --reuid nobody --regid "$(id -g nobody)" --clear-groups)
    fi
    postgres_run initdb --pgdata "$postgres_dir/data" --username bench --auth scram-sha-256 \
        --pwfile "$postgres_dir/password" --locale C --encoding UTF8 >/dev/null
    cat >>"$postgres_dir/data/postgresql.conf" <<EOF
listen_addresses = '127.0.0.1'
unix_socket_directories = ''
max_connections = $((clients + 10))
# No less than keywell's cache, whose default ends there.
shared_buffers = 2GB
fsync = on
synchronous_commit = on
# The peer at its best: no checkpoint or vacuum during a run, and no statement planned twice.
autovacuum = off
max_wal_size = 8GB
plan_cache_mode = force_generic_plan
EOF
    # PostgreSQL can't pick a free port itself.
    for _ in 1 2 3 4 5; do
        PGPORT=$((20000 + RANDOM % 10000))
        if postgres_run pg_ctl start --pgdata "$postgres_dir/data" --log "$postgres_dir/log" \
            --options "-p $PGPORT" --wait --silent; then
            return
        fi
    done
    fail "PostgreSQL did not start: $(tail -n 5 "$postgres_dir/log")"
}

postgres_stop() {
    if [[ -n $postgres_dir && -f $postgres_dir/data/postmaster.pid ]]; then
        postgres_run pg_ctl stop --pgdata "$postgres_dir/data" --mode immediate --wait --silent
    fi
}

postgres_sql() {
    bounded "$postgres_bin/psql" --no-psqlrc --quiet --tuples-only --no-align \
        --set ON_ERROR_STOP=1 "$@"
}

# postgres_load DEVICES KEYS_PER_DEVICE
# Hashes stand in for keys and signatures: they are as long and as random, and nothing checks them.
postgres_load() {
    postgres_sql --set first="$POSTGRES_FIRST_DEVICE" --set devices="$1" --set keys="$2" <<'EOF'
CREATE TABLE stored_keys (
    user_id text NOT NULL,
    device_id text NOT NULL,
    algorithm text NOT NULL,
    key_id text NOT NULL,
    uploaded_ms bigint NOT NULL,
    body text NOT NULL
);

CREATE FUNCTION unpadded(bytes bytea) RETURNS text LANGUAGE sql IMMUTABLE
    AS $$ SELECT translate(encode(bytes, 'base64'), E'=\n', '') $$;

INSERT INTO stored_keys
SELECT user_id, device_id, 'signed_curve25519', unpadded(int8send(number)), 1700000000000 + number,
       format('{"key":"%s","signatures":{"%s":{"ed25519:%s":"%s"}}}',
              unpadded(sha256(seed)), user_id, device_id, unpadded(sha512(seed)))
FROM generate_series(:first, :first + :devices - 1) AS device,
     generate_series(0, :keys - 1) AS number,
     LATERAL (SELECT '@_bridge_' || device || ':localhost' AS user_id,
                     'DV' || device AS device_id,
                     int8send(device) || int8send(number) AS seed) AS derived
ORDER BY device, number;

-- Built after the load, the indexes are as compact as they get.
CREATE UNIQUE INDEX by_id ON stored_keys (user_id, device_id, algorithm, key_id);
CREATE INDEX by_age ON stored_keys (user_id, device_id, algorithm, uploaded_ms);
VACUUM ANALYZE stored_keys;
CHECKPOINT;
EOF
}

# postgres_claim_script DEVICES BATCH: a pgbench script that takes the oldest key of random devices.
postgres_claim_script() {
    local last=$((POSTGRES_FIRST_DEVICE + $1 - 1)) batch=$2 slot rows=
    for ((slot = 0; slot < batch; slot++)); do
        printf '\\set device%d random(%d, %d)\n' "$slot" "$POSTGRES_FIRST_DEVICE" "$last"
        rows+="${rows:+, }(:device$slot)"
    done
    # The server name stands apart from its colon, or pgbench would take it for a variable.
    cat <<EOF
DELETE FROM stored_keys
WHERE ctid = ANY (ARRAY(
    SELECT next_key.ctid
    FROM (VALUES $rows) AS asked (device)
    CROSS JOIN LATERAL (
        SELECT ctid FROM stored_keys
        WHERE user_id = '@_bridge_' || asked.device || (':' || 'localhost')
          AND device_id = 'DV' || asked.device
          AND algorithm = 'signed_curve25519'
        ORDER BY uploaded_ms
        LIMIT 1
        FOR UPDATE SKIP LOCKED
    ) AS next_key
))
RETURNING user_id, device_id, algorithm, key_id, body;
EOF
}

# Points the clients at a copy of what was loaded. Made through the buffers, it starts warm.
postgres_use_copy() {
    PGDATABASE=template1 postgres_sql --command "CREATE DATABASE copy TEMPLATE postgres" --command CHECKPOINT
    PGDATABASE=copy
}

postgres_drop_copy() {
    PGDATABASE=template1 postgres_sql --command "DROP DATABASE copy" --command CHECKPOINT
}

# postgres_claim DEVICES BATCH CLIENTS CLAIMS FIGURE: adds keys a second to FIGURE, and ms to FIGURE-p99.
# A random pick can repeat or be empty, so only the rows that are gone afterwards count.
postgres_claim() {
    local batch=$2 clients=$3 figure=$5 each=$(($4 / $2 / $3)) count="SELECT count(*) FROM stored_keys"
    local out=$postgres_dir/pgbench.out before
    postgres_claim_script "$1" "$batch" >"$postgres_dir/claim.sql"
    before=$(postgres_sql --command "$count")
    bounded "$postgres_bin/pgbench" --no-vacuum --protocol prepared --random-seed 1 \
        --client "$clients" --jobs "$(nproc)" --transactions "$each" --log --log-prefix "$postgres_dir/times" \
        --file "$postgres_dir/claim.sql" >"$out" 2>&1
    add "$figure" "$(awk -v keys=$((before - $(postgres_sql --command "$count"))) \
        -v requests=$((each * clients)) '$1 == "tps" { print keys / requests * $3 }' "$out")"
    add "$figure-p99" "$(cut -d' ' -f3 "$postgres_dir"/times.* | sort -n |
        awk '{ micros[NR] = $1 } END { print micros[int(NR * 0.99)] / 1000 }')"
    rm "$postgres_dir"/times.*
}
