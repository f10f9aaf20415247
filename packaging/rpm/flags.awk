# Prints the flags that memcached.service passes to the server, quoted for a shell.
#
# The files are read by systemd's rules (systemd.exec(5), EnvironmentFile=), which differ from a
# shell's: a value may have spaces without quotes, and nothing in it is expanded or run.
# The global `rest` is the text that has yet to be parsed.

# Reads the assignments in one file into `values`.
function read_file(path,    line, name) {
    while ((getline line < path) > 0) rest = rest line "\n"
    while (rest != "") {
        sub(/^[ \t\r\n]+/, "", rest)
        if (match(rest, /^[^#;=\n][^=\n]*=/)) {
            name = substr(rest, 1, RLENGTH - 1)
            sub(/[ \t]+$/, "", name)
            rest = substr(rest, RLENGTH + 1)
            values[name] = take_value()
        } else {
            sub(/^[^\n]*/, "", rest)
        }
    }
}

# Removes the next character from `rest`, and returns it.
function take(    character) {
    character = substr(rest, 1, 1)
    rest = substr(rest, 2)
    return character
}

# Quotes count only at the start of a value, or straight after other quotes.
function take_value(    value, quote, character, spaces) {
    for (sub(/^[ \t]+/, "", rest); rest ~ /^["']/; sub(/^[ \t]+/, "", rest)) {
        quote = take()
        while (rest != "" && (character = take()) != quote) {
            if (quote == "\"" && character == "\\" && rest ~ /^["\\`$\n]/) {
                if ((character = take()) == "\n") continue
            }
            value = value character
        }
    }
    while (rest != "" && (character = take()) !~ /[\r\n]/) {
        if (character ~ /[ \t]/) {
            spaces = spaces character
            continue
        }
        if (character == "\\" && (character = take()) == "\n") character = ""
        value = value spaces character
        spaces = ""
    }
    return value
}

# Prints one word, quoted for the shell.
function put(word,    count, parts, at) {
    count = split(word, parts, "'")
    printf " '%s", parts[1]
    for (at = 2; at <= count; at++) printf "'\\''%s", parts[at]
    printf "'"
}

# Splits a value as systemd splits an unbraced $NAME: at white space that is outside quotes.
function put_words(value,    word, quote, character) {
    rest = value
    for (sub(/^[ \t\n]+/, "", rest); rest != ""; sub(/^[ \t\n]+/, "", rest)) {
        word = quote = ""
        while (rest != "" && ((character = take()) !~ /[ \t\n]/ || quote != "")) {
            if (character == "\\") word = word take()
            else if (character == quote) quote = ""
            else if (quote == "" && character ~ /["']/) quote = character
            else word = word character
        }
        put(word)
    }
}

BEGIN {
    read_file("/etc/sysconfig/memcached")
    read_file("/etc/sysconfig/ebbcache")
    put("-p"); put(values["PORT"])
    put("-u"); put(values["USER"])
    put("-m"); put(values["CACHESIZE"])
    put("-c"); put(values["MAXCONN"])
    put_words(values["OPTIONS"])
    put_words(values["EBBCACHE_OPTIONS"])
}
