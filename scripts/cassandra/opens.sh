# shellcheck shell=bash
# Sets `opens` to the JVM flags that Cassandra and its tools need.

opens=()
for package in java.base/{jdk.internal.{misc,ref},sun.nio.ch,java.{io,nio,lang,lang.reflect}} \
  java.base/java.util{,.concurrent,.concurrent.atomic} java.rmi/sun.rmi.{registry,server} \
  jdk.management/com.sun.management.internal java.management.rmi/com.sun.jmx.remote.internal.rmi; do
  opens+=(--add-opens "$package=ALL-UNNAMED")
done
