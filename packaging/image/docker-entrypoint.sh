#!/bin/sh
# As in memcached's official image: flags go to the server, and anything else is a command.
case ${1-} in
-* | '') exec memcached "$@" ;;
*) exec "$@" ;;
esac
