import { IS_LINUX, libcFunction, loadKoffi } from "./libc.js";

const AI_CANONNAME = 2;
const ADDRINFO_SIZE = 48;
// In a 64-bit struct addrinfo. Linux has ai_addr before ai_canonname; the BSDs and macOS have it after.
const NAME_OFFSET = IS_LINUX ? 32 : 24;

const freeaddrinfo = libcFunction<[unknown], void>("void freeaddrinfo(void *list)");

/** The name that the system's resolver reaches by following aliases, which node:dns does not tell. */
export function canonicalName(host: string): Promise<string | undefined> {
  const koffi = loadKoffi();
  const getaddrinfo = koffi.load(null).func("int getaddrinfo(const char *, const char *, void *, _Out_ void **)");
  const hints = Buffer.alloc(ADDRINFO_SIZE);
  hints.writeInt32LE(AI_CANONNAME);
  const list: unknown[] = [null];
  return new Promise((resolve) => {
    getaddrinfo.async(host, null, hints, list, (error: unknown, status: number) => {
      if (error || status !== 0) return resolve(undefined);
      resolve((koffi.decode(list[0], NAME_OFFSET, "const char *") as string | null) ?? undefined);
      freeaddrinfo(list[0]);
    });
  });
}
