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
  if (!callAtExit("_exit", status) || !callAtExit("warnx", keep(message))) return;
  filesToRemove.forEach(removeOnCrash);
  for (const signal of CRASH_SIGNALS) setHandler(signal, addressOfFunction("exit"));
}

/** Call it after `exitOnCrash`. dj's own exit makes none of these calls. */
export function removeOnCrash(path: string): void {
  callAtExit("unlink", keep(path));
}

function callAtExit(name: string, argument: number): boolean {
  return libc()?.__cxa_atexit(addressOfFunction(name), argument, null) === 0;
}
