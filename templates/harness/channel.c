#ifndef _WIN32
#undef _POSIX_C_SOURCE
#define _POSIX_C_SOURCE 200809L
#endif
#include "harness/channel.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#ifdef _WIN32
#include <io.h>
#include <windows.h>
#else
#include <dlfcn.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>
#endif

/* Plain descriptors, not stdio: a library that calls exit or fflush(NULL) must not flush half a frame. */
static int requests, replies;
static char pending[1 << 16];
static size_t pending_bytes;
volatile int32_t *channel_progress;

static void give_up(const char *why) {
    fprintf(stderr, "The mock host stopped: %s.\n", why);
    _Exit(70);
}

#ifdef _WIN32

static wchar_t *full_path(const char *utf8) {
    enum { ROOM = 32768 };
    wchar_t *given = channel_allocate(ROOM * sizeof *given), *full = channel_allocate(ROOM * sizeof *full);
    MultiByteToWideChar(CP_UTF8, 0, utf8, -1, given, ROOM);
    GetFullPathNameW(given, ROOM, full, NULL);
    free(given);
    return full;
}

static LONG WINAPI end_without_a_dialog(EXCEPTION_POINTERS *crash) {
    TerminateProcess(GetCurrentProcess(), crash->ExceptionRecord->ExceptionCode);
    return EXCEPTION_EXECUTE_HANDLER;
}

static int private_copy(int descriptor) {
    int copy = _dup(descriptor);
    _setmode(copy, _O_BINARY);
    SetHandleInformation((HANDLE)_get_osfhandle(copy), HANDLE_FLAG_INHERIT, 0);
    return copy;
}

static void take_streams(void) {
    SetErrorMode(SEM_FAILCRITICALERRORS | SEM_NOGPFAULTERRORBOX | SEM_NOOPENFILEERRORBOX);
    SetUnhandledExceptionFilter(end_without_a_dialog);
    requests = private_copy(0);
    replies = private_copy(1);
    _dup2(_open("NUL", _O_RDONLY), 0);
    _dup2(2, 1);
    SetStdHandle(STD_INPUT_HANDLE, (HANDLE)_get_osfhandle(0));
    SetStdHandle(STD_OUTPUT_HANDLE, (HANDLE)_get_osfhandle(1));
}

static void *map_file(const char *path, size_t bytes) {
    wchar_t *wide = full_path(path);
    HANDLE file = CreateFileW(wide, GENERIC_READ | GENERIC_WRITE,
                              FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE, NULL, OPEN_EXISTING, 0, NULL);
    free(wide);
    if (file == INVALID_HANDLE_VALUE) return NULL;
    HANDLE mapping = CreateFileMappingW(file, NULL, PAGE_READWRITE, 0, 0, NULL);
    return mapping ? MapViewOfFile(mapping, FILE_MAP_WRITE, 0, 0, bytes) : NULL;
}

void *library_open(const char *utf8_path, char *error, size_t room) {
    wchar_t *wide = full_path(utf8_path);
    HMODULE library = LoadLibraryExW(wide, NULL, LOAD_WITH_ALTERED_SEARCH_PATH);
    unsigned long code = GetLastError();
    free(wide);
    if (!library)
        snprintf(error, room, "Windows error %lu%s", code,
                 code == ERROR_MOD_NOT_FOUND    ? ": a DLL that it needs was not found"
                 : code == ERROR_BAD_EXE_FORMAT ? ": it is not a DLL for this processor"
                                                : "");
    return library;
}

library_function library_find(void *library, const char *name) {
    return (library_function)GetProcAddress(library, name);
}

void library_close(void *library) { FreeLibrary(library); }

double channel_clock(void) {
    LARGE_INTEGER count, per_second;
    QueryPerformanceFrequency(&per_second), QueryPerformanceCounter(&count);
    return (double)count.QuadPart / (double)per_second.QuadPart;
}

#define read _read
#define write _write
#define INTERRUPTED 0

#else

#include <errno.h>
#define INTERRUPTED (errno == EINTR)

static void take_streams(void) {
    struct rlimit no_core = {0, 0};
    setrlimit(RLIMIT_CORE, &no_core);
    requests = fcntl(0, F_DUPFD_CLOEXEC, 3);
    replies = fcntl(1, F_DUPFD_CLOEXEC, 3);
    if (dup2(open("/dev/null", O_RDONLY), 0) < 0 || dup2(2, 1) < 0) give_up("cannot redirect its streams");
#ifdef __linux__
    dlopen("libm.so.6", RTLD_NOW | RTLD_GLOBAL); /* every solver has it, so a library may rely on that */
#endif
}

static void *map_file(const char *path, size_t bytes) {
    void *mapped = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, open(path, O_RDWR | O_CLOEXEC), 0);
    return mapped == MAP_FAILED ? NULL : mapped;
}

void *library_open(const char *utf8_path, char *error, size_t room) {
    void *library = dlopen(utf8_path, RTLD_NOW | RTLD_LOCAL);
    if (!library) snprintf(error, room, "%s", dlerror());
    return library;
}

library_function library_find(void *library, const char *name) {
    void *address = dlsym(library, name);
    library_function function;
    memcpy(&function, &address, sizeof function);
    return function;
}

void library_close(void *library) { dlclose(library); }

double channel_clock(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

#endif

void channel_open(void) {
    take_streams();
    setvbuf(stdout, NULL, _IONBF, 0);
    char *path = channel_text();
    channel_progress = map_file(path, CHANNEL_WORDS * sizeof(int32_t));
    if (!channel_progress) give_up("cannot map its progress file");
    free(path);
    channel_send('R', NULL, 0);
}

void *channel_allocate(size_t bytes) {
    void *memory = calloc(bytes + 1, 1);
    if (!memory) give_up("out of memory");
    return memory;
}

static unsigned at_once(size_t bytes) { return bytes < (1u << 24) ? (unsigned)bytes : 1u << 24; }

void channel_read(void *into, size_t bytes) {
    for (char *at = into; bytes;) {
        long got = (long)read(requests, at, at_once(bytes));
        if (got < 0 && INTERRUPTED) continue;
        if (got <= 0) _Exit(0);
        at += got;
        bytes -= (size_t)got;
    }
}

int32_t channel_int(void) {
    int32_t value;
    channel_read(&value, sizeof value);
    return value;
}

char *channel_text(void) {
    size_t bytes = (size_t)channel_int();
    char *text = channel_allocate(bytes + 1);
    channel_read(text, bytes);
    return text;
}

static void send_now(const char *at, size_t bytes) {
    while (bytes) {
        long sent = (long)write(replies, at, at_once(bytes));
        if (sent < 0 && INTERRUPTED) continue;
        if (sent <= 0) _Exit(0);
        at += sent;
        bytes -= (size_t)sent;
    }
}

static void flush(void) {
    send_now(pending, pending_bytes);
    pending_bytes = 0;
}

static void append(const void *from, size_t bytes) {
    if (bytes > sizeof pending - pending_bytes) flush();
    if (bytes > sizeof pending) {
        send_now(from, bytes);
    } else if (bytes) {
        memcpy(pending + pending_bytes, from, bytes);
        pending_bytes += bytes;
    }
}

/* Python waits for a reply or a question, and a message must leave before a crash can take it. */
void channel_send(char tag, const part *parts, size_t count) {
    int64_t head[2] = {tag, 0};
    for (size_t k = 0; k < count; k++) head[1] += (int64_t)parts[k].bytes;
    append(head, sizeof head);
    for (size_t k = 0; k < count; k++) append(parts[k].from, parts[k].bytes);
    if (tag == 'R' || tag == 'Q' || tag == 'M') flush();
}
