// Preloaded into a node: a flush of a path that contains HANG_IN waits while the file in HANG_WHILE exists.
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static int flush(long call, int file) {
    char link[32], path[4096] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    if (readlink(link, path, sizeof path - 1) > 0 && strstr(path, getenv("HANG_IN"))) {
        while (access(getenv("HANG_WHILE"), F_OK) == 0) {
            usleep(10000);
        }
    }
    return (int)syscall(call, file);
}

int fdatasync(int file) { return flush(SYS_fdatasync, file); }

int fsync(int file) { return flush(SYS_fsync, file); }
