/* What the programs know of each architecture. */
#ifdef __aarch64__
#define ON_ARCH(x86_64, aarch64) aarch64
/* The C library sleeps in this call for `pause`. */
#define SYS_pause SYS_ppoll
#else
#define ON_ARCH(x86_64, aarch64) x86_64
#endif
