# shellcheck shell=bash
# Runs the stages of a script, and prints each one's seconds. Call stages_stop from the EXIT trap.
# Never call a stage in a condition: bash would then ignore its failures.

stages_pids=() stages_logs=()

# stage NAME COMMAND...: also adds its time to the file STAGE_TIMES, if that is set.
stage() {
  local began=$SECONDS
  echo "== $1"
  "${@:2}"
  printf '%5d s  %s\n' $((SECONDS - began)) "$1" | tee -a "${STAGE_TIMES:-/dev/null}"
}

# stage_beside NAME COMMAND...: the same in the background, with its output kept for stages_await.
stage_beside() {
  stages_logs+=("$(mktemp)")
  # In a process group of its own, so that stages_stop reaches all that it starts.
  set -m
  stage "$1 (in the background)" "${@:2}" >"${stages_logs[-1]}" 2>&1 </dev/null &
  set +m
  stages_pids+=($!)
}

# stages_await: prints the output of those in the background, and fails if any did.
stages_await() {
  local index status=0
  for index in "${!stages_pids[@]}"; do
    wait "${stages_pids[index]}" || status=$?
    unset "stages_pids[index]"
    cat "${stages_logs[index]}"
  done
  stages_stop
  return $status
}

stages_stop() {
  local pid
  for pid in "${stages_pids[@]}"; do kill -- "-$pid" 2>/dev/null || true; done
  rm -f "${stages_logs[@]}"
  stages_pids=() stages_logs=()
}
