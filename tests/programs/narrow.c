/* A 32-bit puppet with no C library. It answers each read of its input with a line. */
static int call(int number, int fd, char *buffer, int len) {
    __asm__ volatile("int $0x80" : "+a"(number) : "b"(fd), "c"(buffer), "d"(len) : "memory");
    return number;
}

/* To 64-bit code, these numbers mean close, stat and write. */
enum { READ = 3, WRITE = 4, EXIT = 1 };

void _start(void) {
    char line[64];
    do
        call(WRITE, 1, "0\n", 2);
    while (call(READ, 0, line, sizeof line) > 0);
    call(EXIT, 0, 0, 0);
}
