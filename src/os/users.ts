import { IS_LINUX, libcFunction, loadKoffi } from "./libc.js";

const getpwnam = libcFunction<[string], unknown>("void *getpwnam(const char *name)");

// Where pw_dir lies in a 64-bit struct passwd. The BSDs and macOS have two more fields before it.
const HOME_OFFSET = IS_LINUX ? 32 : 48;

/** Another user's home, from the password database, or undefined if there is no such user. */
export function homeOfUser(name: string): string | undefined {
  const entry = getpwnam(name);
  return entry ? (loadKoffi().decode(entry, HOME_OFFSET, "const char *") as string) : undefined;
}
