# Stands in for the memcached of an rpm distribution: Debian's binary, with the usual files, and
# scriptlets that do what systemd's macros do.
%global __os_install_post %{nil}
%global _build_id_links none

Name:        memcached
Version:     1.6.18
Release:     1
Summary:     memcached, for trials
License:     BSD-3-Clause
AutoReqProv: no
Requires:    %{name}-selinux

%description
%{summary}

%package selinux
Summary:  A policy module that, like Fedora's, needs this very release
Requires: %{name} = %{version}-%{release}

%description selinux
%{summary}

%package devel
Summary:  Headers that need this very release
Requires: %{name} = %{version}-%{release}

%description devel
%{summary}

%install
install -D -t %{buildroot}/usr/bin %{binary}
install -D -m 644 /dev/stdin %{buildroot}/etc/sysconfig/memcached <<'END'
PORT="11211"
USER="nobody"
MAXCONN="1024"
CACHESIZE="64"
OPTIONS=""
END
install -D -m 644 /dev/stdin %{buildroot}/usr/lib/systemd/system/memcached.service <<'END'
[Service]
EnvironmentFile=/etc/sysconfig/memcached
ExecStart=/usr/bin/memcached -p ${PORT} -u ${USER} -m ${CACHESIZE} -c ${MAXCONN} $OPTIONS
[Install]
WantedBy=multi-user.target
END

%post
if [ $1 -eq 1 ]; then systemctl --no-reload preset memcached.service; fi

%preun
if [ $1 -eq 0 ]; then systemctl --no-reload disable --now memcached.service; fi

%files selinux

%files devel

%files
%config(noreplace) /etc/sysconfig/memcached
/usr/bin/memcached
/usr/lib/systemd/system/memcached.service
