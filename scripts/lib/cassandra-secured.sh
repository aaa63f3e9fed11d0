# shellcheck shell=bash
# A Cassandra node that demands a password and TLS. Source it after cassandra.sh.

# cassandra_launch_secured DIR: the role and its password are both `cassandra`. DIR/ca.pem signed
# the node's certificate, and DIR/other-ca.pem did not.
cassandra_launch_secured() {
  local dir=$1
  require openssl openssl
  mkdir -p "$dir"
  cassandra_certificate "$dir" ca
  cassandra_certificate "$dir" other-ca
  cassandra_certificate "$dir" node -CA "$dir/ca.pem" -CAkey "$dir/ca.key" \
    -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1
  openssl pkcs12 -export -in "$dir/node.pem" -inkey "$dir/node.key" \
    -passout pass:keystore -out "$dir/node.p12"
  CASSANDRA_PORT='' CASSANDRA_YAML="
authenticator: PasswordAuthenticator
authorizer: CassandraAuthorizer
permissions_validity: 0ms
client_encryption_options:
  enabled: true
  optional: false
  keystore: $dir/node.p12
  keystore_password: keystore
  store_type: PKCS12" cassandra_launch "$dir"
}

# cassandra_await_secured DIR: the role appears a moment after the node starts to serve.
cassandra_await_secured() {
  cassandra_await "$1"
  cassandra_await_log "$1" 1 "Created default superuser role"
}

# cassandra_certificate DIR NAME [OPENSSL FLAGS]: writes NAME.pem and NAME.key.
cassandra_certificate() {
  local dir=$1 name=$2 output
  output=$(openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
    -subj "/CN=keywell test $name" -keyout "$dir/$name.key" -out "$dir/$name.pem" "${@:3}" 2>&1) ||
    fail "can't make a certificate, which needs OpenSSL 3: $output"
}
