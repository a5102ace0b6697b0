# hcovd and hcov on Debian 12. See docs/deployment.md.
ARG BASE=debian:12-slim

FROM ${BASE} AS build
WORKDIR /src
# The packages come first, so that a change to the sources does not install them again.
COPY scripts/lib/common.sh scripts/lib/
COPY scripts/packages/apt-build.txt scripts/packages/
RUN bash -ec 'source scripts/lib/common.sh; install_listed_packages build; install_packages dpkg-dev'
COPY . .
# To reuse the host's compiles, mount its ccache folder at /root/.cache/ccache, and pass on those of
# these variables that it sets: they are part of ccache's keys.
ARG LANG
ARG LC_ALL
ARG LC_CTYPE
ARG LC_MESSAGES
# dpkg-shlibdeps names the packages that the programs need, and runs only beside a debian/control.
RUN scripts/build \
 && cmake --install build/release --prefix /out --component programs --strip \
 && mkdir debian && touch debian/control \
 && dpkg-shlibdeps -O /out/bin/hcov /out/bin/hcovd >/depends \
 && sed -i 's/^shlibs:Depends=//' /depends

FROM ${BASE}
# Separated by commas. With libnetcdf19 and libtiff6, hcov has netCDF and GeoTIFF; hcovd needs neither.
ARG EXTRA_PACKAGES=""
COPY --from=build /depends /usr/local/share/hcov/depends
# Only the threaded OpenBLAS is thread-safe.
RUN apt-get -q update \
 && DEBIAN_FRONTEND=noninteractive apt-get -q satisfy --yes --no-install-recommends \
      "libopenblas0-pthread, $(cat /usr/local/share/hcov/depends)${EXTRA_PACKAGES:+, $EXTRA_PACKAGES}" \
 && apt-get clean && rm -rf /var/lib/apt/lists/* \
 && groupadd --gid 7400 hcov \
 && useradd --uid 7400 --gid hcov --no-log-init --home-dir /var/lib/hcov --shell /usr/sbin/nologin hcov \
 && install -d -o hcov -g hcov -m 0770 /var/lib/hcov
COPY --from=build /out /usr/local

# At this address hcovd starts only with both TLS and authentication.
ENV HCOVD_LISTEN=0.0.0.0:7400 HCOVD_STORE=/var/lib/hcov
USER 7400:7400
WORKDIR /var/lib/hcov
VOLUME /var/lib/hcov
EXPOSE 7400
HEALTHCHECK --interval=15s --timeout=10s --start-period=60s CMD ["hcovd", "probe"]
STOPSIGNAL SIGTERM
ENTRYPOINT ["hcovd"]
