{{/* The server's own default, but passed to it, so that the limit below cannot drift from it. */}}
{{- define "ebbcache.transferMiB" -}}
{{- max 32 (div .Values.memoryMiB 16) (add 3 (mul 3 .Values.maxItemMiB)) -}}
{{- end -}}

{{/*
The server stays within -m, 8 MiB and the transfer budget, with 300 KiB for each worker, 11 KiB for
each TLS connection, and a second copy of one value during an append. The container also pays for
the kernel's share: sockets, page tables, and a file's pages on their way to the disk.
*/}}
{{- define "ebbcache.limitMiB" -}}
{{- $v := .Values -}}
{{- $server := add $v.memoryMiB 8 (include "ebbcache.transferMiB" .) $v.maxItemMiB -}}
{{- $eachKiB := add (mul 300 $v.threads) (mul (ternary 27 16 $v.tls.enabled) $v.maxConnections) -}}
{{- add $server (div (add $eachKiB 1023) 1024) (div $v.memoryMiB 256) 16 -}}
{{- end -}}

{{- define "ebbcache.restartMiB" -}}
{{- ternary (int64 .Values.memoryMiB) 0 (and .Values.persistence.enabled .Values.persistence.warmRestart) -}}
{{- end -}}

{{- define "ebbcache.flashMiB" -}}
{{- ternary (int64 .Values.flash.sizeMiB) 0 .Values.flash.enabled -}}
{{- end -}}

{{/* How long one pass over the restart file may take. */}}
{{- define "ebbcache.saveSeconds" -}}
{{- div (include "ebbcache.restartMiB" .) .Values.persistence.mibPerSecond -}}
{{- end -}}

{{/* The rules that span several values, which the schema cannot state. */}}
{{- define "ebbcache.check" -}}
{{- $v := .Values -}}
{{- if gt (mul 2 $v.maxItemMiB) (int64 $v.memoryMiB) -}}
{{- fail "maxItemMiB must be at most half of memoryMiB" -}}
{{- end -}}
{{- if eq (int $v.http.port) (int $v.service.port) -}}
{{- fail "http.port must differ from service.port" -}}
{{- end -}}
{{- if and $v.tls.verifyClients (not $v.tls.enabled) -}}
{{- fail "tls.verifyClients needs tls.enabled" -}}
{{- end -}}
{{- /* A file system keeps up to a tenth for itself. */ -}}
{{- $filesMiB := add (include "ebbcache.restartMiB" .) (include "ebbcache.flashMiB" .) -}}
{{- $neededGiB := div (add (div (mul $filesMiB 10) 9) 1023) 1024 -}}
{{- if and $v.persistence.enabled (lt (int64 $v.persistence.sizeGiB) $neededGiB) -}}
{{- fail (printf "persistence.sizeGiB must be at least %d, to hold %d MiB of files" $neededGiB $filesMiB) -}}
{{- end -}}
{{- end -}}

{{/* A later flag replaces an earlier one, so the chart's come last. */}}
{{- define "ebbcache.args" -}}
{{- $v := .Values -}}
{{- range $v.extraArgs }}
- {{ quote . }}
{{- end }}
- --listen=*
- --port={{ int $v.service.port }}
- --http={{ ternary "[::]" $v.http.address (eq $v.http.address "::") }}:{{ int $v.http.port }}
- --memory-limit={{ int64 $v.memoryMiB }}
- --max-item-size={{ int $v.maxItemMiB }}m
- --transfer-budget={{ include "ebbcache.transferMiB" . }}m
- --conn-limit={{ int $v.maxConnections }}
- --threads={{ int $v.threads }}
{{- if and $v.persistence.enabled $v.persistence.warmRestart }}
- --memory-file=/var/lib/ebbcache/items
{{- end }}
{{- if $v.flash.enabled }}
- --flash=/var/lib/ebbcache/flash:{{ int64 $v.flash.sizeMiB }}m
{{- end }}
{{- range $v.warmFrom }}
- {{ printf "--warm-from=%s" . | quote }}
{{- end }}
{{- with $v.warmUntil }}
- {{ printf "--warm-until=%s" . | quote }}
{{- end }}
{{- if $v.tls.enabled }}
- --enable-ssl
- --extended=ssl_chain_cert=/etc/ebbcache/tls/tls.crt,ssl_key=/etc/ebbcache/tls/tls.key
{{- if $v.tls.verifyClients }}
- --extended=ssl_ca_cert=/etc/ebbcache/tls/ca.crt,ssl_verify_mode=2
{{- end }}
{{- end }}
{{- if and $v.auth.enabled (eq $v.auth.mode "sasl") }}
- --enable-sasl
{{- else if $v.auth.enabled }}
- --auth-file=/etc/ebbcache/auth/{{ $v.auth.key }}
{{- end }}
{{- end -}}
