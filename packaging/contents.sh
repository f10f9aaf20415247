# shellcheck shell=bash
# What the kinds of package share. scripts/package sources this in the repository's root, and then
# a build.sh, which may use $work and leaves its result in $work/made.

version=$(sed -n '0,/^version = /s/^version = "\(.*\)"$/\1/p' Cargo.toml)
: "${version:?Cargo.toml names no version}" "${work:?}"

# Dates in a package are those of the commit, so that the same binary gives the same file.
: "${SOURCE_DATE_EPOCH:=$(git log -1 --format=%ct 2>/dev/null || stat --format=%Y Cargo.toml)}"
export SOURCE_DATE_EPOCH

fail() {
    echo "package: $1" >&2
    exit 1
}

need() {
    local program
    for program in "$@"; do
        command -v "$program" >/dev/null || fail "$program is not installed"
    done
}

# Leaves the stripped binaries at $work/ebbcache and $work/ebbctl. The second comes from the folder of
# the first.
prepare_binary() {
    need cargo strip readelf jq
    if [[ -z ${binary-} ]] && scripts/tuned-build --check; then
        binary=$(scripts/tuned-build)
    elif [[ -z ${binary-} ]]; then
        echo "package: making a plain release build instead" >&2
        binary=$(cargo build --release --locked --message-format=json-render-diagnostics |
            jq --raw-output 'select(.target.name == "ebbcache") | .executable // empty')
    fi
    take_program ebbcache "$binary"
    take_program ebbctl "$(dirname "$binary")/ebbctl"
}

# Takes the program's name and its path.
take_program() {
    [[ -f $2 ]] || fail "$2 is missing; cargo build makes it beside ebbcache"
    install -m 755 "$2" "$work/$1"
    [[ $("$work/$1" --version 2>/dev/null) == "$1 $version" ]] ||
        fail "$2 is not $1 $version, or does not run on this machine"
    strip --remove-section=.comment "$work/$1"
}

# The release of memcached that the package stands in for.
memcached_version() {
    (exec -a memcached "$work/ebbcache" --version) | cut --delimiter=' ' --fields=2
}

# Copies a file, with the value in the place of each @NAME@. Takes FROM TO NAME=VALUE...
fill_in() {
    local text pair to=$2
    text=$(<"$1")
    for pair in "${@:3}"; do text=${text//"@${pair%%=*}@"/"${pair#*=}"}; done
    printf '%s\n' "$text" | install -D -m 644 /dev/stdin "$to"
}

# Installs the binaries, their man pages and completions, and the alert rules under a prefix. Debian
# has a folder of its own for zsh's completions.
install_program() {
    local prefix=$1 zsh_folder=${2-site-functions} name
    for name in ebbcache ebbctl; do
        install -D -m 755 "$work/$name" "$prefix/bin/$name"
        generate "$name" man "$prefix/share/man/man1/$name.1"
        generate "$name" bash "$prefix/share/bash-completion/completions/$name"
        generate "$name" zsh "$prefix/share/zsh/$zsh_folder/_$name"
        generate "$name" fish "$prefix/share/fish/vendor_completions.d/$name.fish"
    done
    install -D -m 644 -t "$prefix/share/ebbcache" packaging/prometheus/alerts.yml
    install -D -m 644 -t "$prefix/share/ebbcache/grafana" packaging/grafana/ebbcache.json
    install -D -m 644 -t "$prefix/share/ebbcache/proxy" packaging/proxy/*.lua
}

# Takes PROGRAM WHAT TO.
generate() {
    "$work/$1" --generate "$2" | install -D -m 644 /dev/stdin "$3"
}

# Installs what a deb and an rpm need to pass for memcached, under a prefix.
install_stand_in() {
    local prefix=$1
    ln -s ebbcache "$prefix/bin/memcached"
    gzip -9 --no-name "$prefix"/share/man/man1/{ebbcache,ebbctl}.1
    ln -s ebbcache.1.gz "$prefix/share/man/man1/memcached.1.gz"
    install -D -m 755 -t "$prefix/share/ebbcache" packaging/{take-over,upgrade-in-place,check-units,check-rollback}
}

# Installs memcached.service and its template under a prefix. Also takes the folder whose start.conf
# and start-instance.conf have the lines that start the server.
install_units() {
    local units=$1/lib/systemd/system
    fill_in packaging/memcached.service "$units/memcached.service" "START=$(<"$2/start.conf")"
    fill_in packaging/memcached.service "$units/memcached@.service" "START=$(<"$2/start-instance.conf")"
}

# Installs docs/install.md and any other named pages in a folder, with every file that their links
# lead to. They keep their paths and are not compressed, so that the links work.
install_manual() {
    local folder=$1 pending=(docs/install.md "${@:2}") file link
    while ((${#pending[@]})); do
        file=${pending[0]}
        pending=("${pending[@]:1}")
        [[ ! -e $folder/$file ]] || continue
        install -D -m 644 "$file" "$folder/$file"
        [[ $file == *.md ]] || continue
        while read -r link; do
            pending+=("$(realpath --relative-to=. "$(dirname "$file")/$link")")
        done < <(grep -oP '\]\(\K[^)#:\s]+(?=[)#])' "$file")
    done
}

install_licences() {
    install -D -m 644 -t "$1" LICENSE-MIT LICENSE-APACHE
    third_party_licences >"$1/LICENSE-THIRD-PARTY"
}

# The crates that are linked in ask for their notices to go with the binary.
third_party_licences() {
    local linked name release licence folder file
    # Unlike `cargo metadata`, this needs no crate that only the tests use.
    linked=$(cargo tree --locked --edges normal,no-proc-macro --prefix none --no-dedupe \
        --format '{p} {l}' | tail -n +2 | LC_ALL=C sort --unique)
    echo "ebbcache and ebbctl contain these crates, under the terms that follow each."
    while read -r name release licence; do
        printf '\n======== %s %s: %s\n' "$name" "$release" "${licence:-see below}"
        folder=$(crate_folder "$name" "${release#v}")
        for file in "$folder"/{LICEN[CS]E,COPYING,NOTICE}*; do
            if [[ -f $file ]]; then printf '\n%s\n' "$(<"$file")"; fi
        done
    done <<<"$linked"
}

# Prints where cargo has unpacked a crate. Takes its name and version.
crate_folder() {
    local folder
    for folder in "${CARGO_HOME:-$HOME/.cargo}"/registry/src/*/"$1-$2"; do
        if [[ -d $folder ]]; then echo "$folder" && return; fi
    done
    # Vendored crates are elsewhere, and all of them are at hand.
    cargo metadata --locked --offline --format-version 1 |
        jq --raw-output --exit-status --arg name "$1" --arg version "$2" '.packages[]
            | select(.name == $name and .version == $version) | .manifest_path | rtrimstr("/Cargo.toml")'
}
