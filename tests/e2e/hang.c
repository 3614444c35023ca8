// Preloaded into a node: a flush waits for as long as the file in HANG_WHILE exists.
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

int fdatasync(int file) {
    while (access(getenv("HANG_WHILE"), F_OK) == 0) {
        usleep(10000);
    }
    return (int)syscall(SYS_fdatasync, file);
}
