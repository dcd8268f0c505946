// Loads a library under an emulator, and runs its functions on memory that comes and goes by pipe. See remote.py.
#include <stdio.h>
#include <stdlib.h>
#ifdef _WIN32
#include <fcntl.h>
#include <io.h>
#include <windows.h>
#define dlopen(path, mode) LoadLibraryA(path)
#define dlsym(library, name) GetProcAddress(library, name)
#else
#include <dlfcn.h>
#endif

static char* memory;
static long long size;

static void receive(void* place, long long bytes) {
  if ((long long)fread(place, 1, bytes, stdin) != bytes) exit(0);
}
static long long number() {
  long long value;
  receive(&value, sizeof value);
  return value;
}
static void send(long long callback) {
  fwrite(&callback, sizeof callback, 1, stdout);
  fwrite(memory, 1, size, stdout);
  fflush(stdout);
}
static int call_back(int which) {
  send(which);
  receive(memory, size);
  return number();
}

int main(int, char** arguments) {
#ifdef _WIN32
  _setmode(0, _O_BINARY), _setmode(1, _O_BINARY);
#endif
  const auto library = dlopen(arguments[1], RTLD_NOW);
  if (!library) return fputs("The library does not load.\n", stderr), 1;
  for (;;) {
    char name[64];
    receive(name, sizeof name);
    const auto function = (void (*)(void**, int (*)(int)))dlsym(library, name);
    if (!function) return fprintf(stderr, "The library does not export %s.\n", name), 1;
    size = number();
    char* const block = (char*)malloc(size + 64);
    memory = block + -(size_t)block % 64;
    const long long count = number();
    void** const table = (void**)malloc(count * sizeof(void*));
    for (long long k = 0; k < count; ++k) table[k] = memory + number();
    receive(memory, size);
    function(table, call_back);
    send(-1);
    free(table), free(block);
  }
}
