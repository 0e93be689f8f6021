/** Which signals a run answers. */
import { SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1 } from "../../ffi/constants.ts";
import { CRASH_SIGNALS } from "../../ffi/crash.ts";
import { isTerminal } from "../../ffi/ioctl.ts";
import { disposition, ignoreSignal, restoreDefault } from "../../ffi/signals.ts";
import type { Voice } from "../plan.ts";

/** By number, from 1, as signal(7) has them for x86 and ARM. */
const NAMES = `HUP INT QUIT ILL TRAP ABRT BUS FPE KILL USR1 SEGV USR2 PIPE ALRM TERM STKFLT CHLD CONT STOP TSTP TTIN TTOU URG
  XCPU XFSZ VTALRM PROF WINCH IO PWR SYS`;
/** These cannot be caught, or end no process. The C library keeps 32 and 33, and the garbage collector SIGPWR. */
const NOT_FATAL = /^SIG(KILL|STOP|CHLD|CONT|TSTP|TTIN|TTOU|URG|WINCH|PWR|32|33)$/;
const LAST_SIGNAL = 64;

export function signalName(signal: number): string {
  return `SIG${NAMES.split(/\s+/)[signal - 1] ?? signal}`;
}

function fatalSignals(): number[] {
  const all = Array.from({ length: LAST_SIGNAL }, (_, index) => index + 1);
  return all.filter((signal) => !NOT_FATAL.test(signalName(signal)) && !CRASH_SIGNALS.includes(signal));
}

/**
 * When a standard descriptor is a terminal, Bun puts its own handler on SIGINT before dj runs, over an ignored one
 * too. A shell that starts a background job ignores SIGQUIT along with it and takes away its standard input, and
 * those two survive to tell.
 */
function wasIgnored(signal: number): boolean {
  const now = disposition(signal);
  if (now !== "caught" || signal !== SIGINT || disposition(SIGQUIT) !== "ignored" || isTerminal(0))
    return now === "ignored";
  ignoreSignal(SIGINT);
  return true;
}

/** dd leaves SIGTERM alone, and takes SIGUSR1 even if it was ignored: scripts ignore it to cover dd's start. */
export function signalsToAnswer({ style }: Voice, hasFilesToRemove: boolean): number[] {
  // Bun's handler for it would put the terminal's settings back to what they were at the start.
  if (disposition(SIGTERM) === "caught") restoreDefault(SIGTERM);
  const usual = style === "dd" ? [SIGINT] : hasFilesToRemove ? fatalSignals() : [SIGINT, SIGTERM, SIGHUP, SIGUSR1];
  const answered = usual.filter((signal: number): boolean => !wasIgnored(signal));
  return style === "dd" && process.env.POSIXLY_CORRECT === undefined ? [...answered, SIGUSR1] : answered;
}
