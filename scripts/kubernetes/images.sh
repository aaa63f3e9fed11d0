# shellcheck shell=bash
# Builds the project's Dockerfile with no registry in reach. Its two base images are made of this
# machine's own programs, and their `cargo` hands over binaries that were built before.

# It also holds each pod's namespaces, in the place of Kubernetes' pause image.
images_base=docker.io/library/debian:bookworm-slim

# images_copy ROOT PROGRAM...: each with its libraries.
images_copy() {
  local root=$1 program
  for program in "${@:2}"; do
    program=$(type -P "$program")
    install -D "$program" "$root/bin/${program##*/}"
    images_copy_libraries "$root" "$program"
  done
}

images_copy_libraries() {
  ldd "$2" | grep -o '/[^ ]*' | xargs cp --dereference --parents --target-directory "$1"
}

images_buildah() {
  CONTAINERS_STORAGE_CONF=$PWD/scripts/kubernetes/config/storage.conf CONTAINERS_HELPER_BINARY_DIR=$(dirname "$(type -P netavark)") \
    TMPDIR=/var/lib buildah "$1" --quiet --signature-policy scripts/kubernetes/config/policy.json "${@:2}" >/dev/null
}

# images_make TAG CONTEXT
images_make() {
  # buildah would ask for limits above the caller's.
  images_buildah build --pull=never --isolation chroot --format docker --network host \
    --ulimit "nofile=$(ulimit -n)" --ulimit "nproc=$(ulimit -u)" --tag "$1" "$2"
}

images_publish() {
  images_buildah push "$1" "docker-archive:/var/lib/image.tar:$1"
  ctr --namespace k8s.io images import /var/lib/image.tar >/dev/null
  rm /var/lib/image.tar
}

# images_build IMAGE BIN_DIR
images_build() {
  local base=/var/lib/images/base rust=/var/lib/images/rust
  images_copy $base/root sh cat cp install ls mkdir sleep tar touch
  images_copy_libraries $base/root "$2/keywell"
  printf '%s\n' 'FROM scratch' 'COPY root /' 'ENV PATH=/usr/local/bin:/bin' 'CMD ["sleep", "infinity"]' >$base/Dockerfile
  images_make $images_base $base
  images_publish $images_base

  images_copy $rust/root strip
  install -D -m 644 /etc/ssl/certs/ca-certificates.crt -t $rust/root/etc/ssl/certs
  install -D -s "$2/keywell" "$2/keywell-loadtest" -t $rust/root/built
  install <(printf '%s\n' '#!/bin/sh' 'exec install -D /built/* -t target/release') $rust/root/bin/cargo
  printf '%s\n' "FROM $images_base" 'COPY root /' >$rust/Dockerfile
  images_make docker.io/library/rust:1-bookworm $rust

  images_make "docker.io/library/$1" .
  images_publish "docker.io/library/$1"
}
