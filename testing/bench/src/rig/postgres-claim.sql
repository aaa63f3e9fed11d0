-- The server name stands apart from its colon, or pgbench would take it for a variable.
DELETE FROM stored_keys
WHERE ctid = ANY (ARRAY(
    SELECT next_key.ctid
    FROM (VALUES ASKED) AS asked (device)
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
