// What the host of a cached build needs from the operating system.
#ifndef FFGC_SYSTEM_H
#define FFGC_SYSTEM_H

#include <csignal>
#include <cstdio>

#ifdef _WIN32
#include <fcntl.h>
#include <io.h>

// In text mode, Windows would change the bytes of a number that look like a line's end.
inline void ffgc_use_binary_pipes() {
    _setmode(_fileno(stdin), _O_BINARY);
    _setmode(_fileno(stdout), _O_BINARY);
}

// Here the program ends when it next reads or reports a step, and finds the pipe closed.
inline void ffgc_end_with_parent(long) {}

#else
#include <sys/time.h>
#include <unistd.h>

inline void ffgc_use_binary_pipes() {}

// A parent that is killed cannot end this process, and one window may take hours. So a timer checks on it.
inline void ffgc_end_with_parent(long process) {
    static const long parent = process;
    struct sigaction action = {};
    action.sa_handler = [](int) {
        if (getppid() != parent) _exit(1);
    };
    action.sa_flags = SA_RESTART;
    sigaction(SIGALRM, &action, nullptr);
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, nullptr);
    const itimerval tenths = {{0, 100000}, {0, 100000}};
    setitimer(ITIMER_REAL, &tenths, nullptr);
}

#endif
#endif
