# shellcheck shell=bash

need helm
helm package packaging/helm/ebbcache --version "${version:?}" --app-version "$version" \
    --destination "${work:?}/made"
