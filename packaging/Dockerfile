# From the repository's root: docker build -f packaging/Dockerfile -t ebbcache .
# `scripts/package image` brings its own base and its own `build`, and so needs no registry.
ARG BASE=debian:bookworm-slim

FROM rust:1.95-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --no-track --path . --root /installed

FROM $BASE
COPY --from=build /installed/ /usr/local/
COPY packaging/image/docker-entrypoint.sh /usr/local/bin/
# The names and the account of memcached's official image. The last line fails on too old a glibc.
RUN groupadd --gid 11211 memcache \
    && useradd --uid 11211 --gid memcache --no-create-home --no-log-init memcache \
    && ln -s ebbcache /usr/local/bin/memcached \
    && ln -s usr/local/bin/docker-entrypoint.sh /entrypoint.sh \
    && /usr/local/bin/memcached -V
ENV PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
# Loopback, the usual default, cannot be reached from outside a container.
ENV EBBCACHE_LISTEN=*
# By number, so that Kubernetes can tell that it is not root.
USER 11211:11211
EXPOSE 11211
ENTRYPOINT ["docker-entrypoint.sh"]
CMD ["memcached"]
