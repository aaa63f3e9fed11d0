FROM rust:1-bookworm AS source
WORKDIR /src
COPY . .

FROM source AS build
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target \
    cargo build --release --locked --bin keywell --bin keywell-loadtest \
    && install -D --strip -t /out target/release/keywell target/release/keywell-loadtest

FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/ /usr/local/bin/
RUN install -d -o 10001 -g 10001 /var/lib/keywell
USER 10001:10001
ENV KEYWELL_DATA_DIR=/var/lib/keywell \
    KEYWELL_HTTP_LISTEN=0.0.0.0:8470 KEYWELL_GRPC_LISTEN=0.0.0.0:8471 KEYWELL_ADMIN_LISTEN=0.0.0.0:8472
EXPOSE 8470 8471 8472
HEALTHCHECK CMD ["keywell", "ready"]
ENTRYPOINT ["keywell"]
CMD ["serve"]
