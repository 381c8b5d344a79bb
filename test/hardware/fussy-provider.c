/* A FIDO provider that passes requests on to the one at INNER, and acts the parts of a token that INNER leaves out. */
#include <dlfcn.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { NEEDS_VERIFICATION = 4, PIN_REQUIRED = -3 };

uint32_t sk_api_version(void) {
  const char *version = getenv("TOKEN_VERSION");
  return (version ? atoi(version) : 10) << 16;
}

int sk_enroll(void) { return -1; }
int sk_load_resident_keys(void) { return -1; }

int sk_sign(uint32_t algorithm, void *data, size_t data_length, char *application, void *handle, size_t handle_length,
            uint8_t flags, char *pin, void *options, void *response) {
  const char *status = getenv("TOKEN_STATUS"), *waiting = getenv("TOKEN_WAITS");
  if (status) return atoi(status);
  if (waiting) {
    fclose(fopen(waiting, "w"));
    for (;;) pause();
  }
  if ((flags & NEEDS_VERIFICATION) && (!pin || strcmp(pin, "open-4321") != 0)) return PIN_REQUIRED;
  __typeof__(sk_sign) *inner = dlsym(dlopen(INNER, RTLD_NOW | RTLD_DEEPBIND), "sk_sign");
  return inner(algorithm, data, data_length, application, handle, handle_length, flags, pin, options, response);
}
