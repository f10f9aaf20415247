# shellcheck shell=bash

need buildah
[[ -n ${base-} ]] || need mmdebstrap
prepare_binary

if [[ -z $base ]]; then
    base=${work:?}/base.tar
    # shellcheck disable=SC2016 # mmdebstrap gives the hook its $1.
    mmdebstrap --quiet --variant=minbase \
        --dpkgopt='path-exclude=/usr/share/'{doc,info,locale,man}'/*' \
        --dpkgopt='path-include=/usr/share/doc/*/copyright' \
        --customize-hook='rm -f "$1"/etc/hostname "$1"/etc/resolv.conf' bookworm "$base"
fi

install -D -m 755 -t "$work/build/installed/bin" "$work"/{ebbcache,ebbctl}
install_licences "$work/build/installed/share/licenses/ebbcache"

# A store of its own leaves the user's images alone. With vfs and chroot it needs no mounts of
# overlays and no container runtime, so it also works inside a container.
buildah=(buildah --root "$work/store" --runroot "$work/run" --storage-driver vfs)
# Without root, only buildah can remove the files of the users that it maps.
trap '"${buildah[@]}" rm --all >/dev/null; "${buildah[@]}" rmi --all >/dev/null; rm -rf "$work"' EXIT

container=$("${buildah[@]}" from scratch)
"${buildah[@]}" add --quiet "$container" "$base" /
"${buildah[@]}" commit --quiet --rm "$container" localhost/base
"${buildah[@]}" build --quiet --isolation chroot --pull-never --format docker \
    --file packaging/Dockerfile --ignorefile packaging/Dockerfile.dockerignore \
    --build-arg BASE=localhost/base --build-context "build=$work/build" \
    --label "org.opencontainers.image.version=${version:?}" --iidfile "$work/id" .
archive=$work/made/ebbcache-$version-$(uname --machine)-image.tar
# By its id, since a name would go into the archive as a second tag.
"${buildah[@]}" push --quiet "$(<"$work/id")" "docker-archive:$archive:ebbcache:$version"
