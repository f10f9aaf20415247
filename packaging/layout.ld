/* The kernel maps code 64 KiB at a time, so code that is never run still counts in the resident
   size if it lies beside code that is. This gathers what most servers never run. */
SECTIONS {
  /* aws-lc runs these in every process. */
  .text.constructors : {
    *(.text.startup .text.startup.* .text.*do_library_init .text.*OPENSSL_cpuid_setup)
  }
  .text.seldom : {
    *(.text.*ebbcache7restart* .text.*ebbcache..restart* .text.*server4http* .text.*server..http*)
    *(.text.*operations7restore* .text.*server7upgrade* .text.*server8takeover*)
    *(.text.*server8handover* .text.*server..handover* .text.*4warm* .text.*..warm..*)
    *(.text.*server3tls* .text.*server..tls* .text.*rustls* .text.*webpki* .text.*aws_lc_rs*)
    *(.text.*x509_cert* .text.*_ZN3der* .text.*$der..*)
    *(.text.*regex_automata* .text.*regex_syntax* .text.*aho_corasick*)
    *(.text.*backtrace_rs* .text.*gimli* .text.*addr2line* .text.*rustc_demangle* .text.*miniz_oxide*)
    *(.text.*clap_complete* .text.*clap_mangen* .text.*help_template*)
    *aws_lc_sys*:*(.text .text.*)
    *zstd_sys*:*(.text .text.*)
  }
} INSERT AFTER .plt;
