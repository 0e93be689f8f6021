/** Turns a crash or an abort of the runtime into an exit. No JavaScript can run by then, so libc alone has to do it. */
import { cString } from "./bytes.ts";
import { SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP } from "./constants.ts";
import { addressOfFunction, LIBC, lazyLibrary } from "./libc.ts";
import { addressOf } from "./memory.ts";
import { setHandler } from "./signals.ts";

const libc = lazyLibrary([LIBC], {
  __cxa_atexit: { args: ["u64", "u64", "ptr"], returns: "i32" },
});

/** These cannot be left for later: blocking one that a fault raises kills the process. */
export const CRASH_SIGNALS: readonly number[] = [SIGILL, SIGTRAP, SIGABRT, SIGBUS, SIGFPE, SIGSEGV, SIGSYS];

/** libc keeps only the addresses. */
const kept: Buffer[] = [];

function keep(text: string): number {
  kept.push(cString(text));
  return addressOf(kept.at(-1) as Buffer);
}

/**
 * `exit` serves as the handler. It makes the calls registered here, each with its one argument and the last first,
 * and so ends in `_exit` before it reaches any of the runtime's own. `message` is a printf format.
 */
export function exitOnCrash(status: number, message: string, filesToRemove: readonly string[]): void {
  const calls: [string, number][] = [
    ["_exit", status],
    ["warnx", keep(message)],
    ...filesToRemove.map((path): [string, number] => ["unlink", keep(path)]),
  ];
  if (!calls.every(([name, argument]) => libc()?.__cxa_atexit(addressOfFunction(name), argument, null) === 0))
    return;
  for (const signal of CRASH_SIGNALS) setHandler(signal, addressOfFunction("exit"));
}
