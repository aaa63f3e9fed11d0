# For scripts/generate-go.
version: v2
inputs:
  - directory: ../../proto
plugins:
  - local: protoc-gen-go
    out: .
    opt: module=keywell.example/keywell.git/clients/go
  - local: protoc-gen-go-grpc
    out: .
    opt: module=keywell.example/keywell.git/clients/go
