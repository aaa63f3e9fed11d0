# shellcheck shell=bash disable=SC2154
# A device after 10,000 rounds of claim and top-up. bench/src/wear.rs has the method.

bench_wear() {
    local fresh_bytes young_bytes old_bytes fresh worn
    bounded "$bin_dir/keywell-bench" wear "$scratch/store" >"$scratch/wear"
    read -r fresh_bytes young_bytes old_bytes fresh worn <"$scratch/wear"
    echo "Bytes: $fresh_bytes fresh, $young_bytes after 1,000 rounds, $old_bytes after 10,000"
    echo "Rounds a second: $fresh fresh, $worn worn"
    # Timing is good to 5%, and the record's counters gain a few bytes.
    judge "speed, worn over fresh" "$worn / $fresh" '>= 0.95'
    judge "size, over that after 1,000 rounds" "$old_bytes / $young_bytes" '<= 1.001'
    judge "size, over fresh" "$old_bytes / $fresh_bytes" '<= 2.5'
}
