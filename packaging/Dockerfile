# From the repository's root: docker build -f packaging/Dockerfile -t ebbcache .
FROM rust:1.95-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /installed

FROM debian:bookworm-slim
COPY --from=build /installed/bin/ebbcache /usr/local/bin/
# For manifests that name the command.
RUN ln -s ebbcache /usr/local/bin/memcached
# Loopback, the usual default, cannot be reached from outside a container.
ENV EBBCACHE_LISTEN=*
USER 11211:11211
EXPOSE 11211
# Takes the flags with or without a leading `memcached`, as memcached's own image does.
ENTRYPOINT ["sh", "-c", "case $1 in memcached | ebbcache) exec \"$@\" ;; esac; exec ebbcache \"$@\"", "--"]
