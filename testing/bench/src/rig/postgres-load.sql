-- Hashes stand in for keys and signatures: they are as long and as random, and nothing checks them.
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
FROM (SELECT device FROM generate_series(:first, :first + :devices - 1) AS device ORDER BY :order) AS arrivals,
     -- It names the device so that each one's keys stay together, with no sort of them all.
     LATERAL generate_series(device * 0, :keys - 1) AS number,
     LATERAL (SELECT '@_bridge_' || device || ':localhost' AS user_id,
                     'DV' || device AS device_id,
                     int8send(device) || int8send(number) AS seed) AS derived;

-- Built after the load, the indexes are as compact as they get.
SET maintenance_work_mem = '1GB';
CREATE UNIQUE INDEX by_id ON stored_keys (user_id, device_id, algorithm, key_id);
CREATE INDEX by_age ON stored_keys (user_id, device_id, algorithm, uploaded_ms);
VACUUM ANALYZE stored_keys;
CHECKPOINT;
