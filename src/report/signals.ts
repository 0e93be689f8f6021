/** Which signals a run answers. */
import { SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1 } from "../../ffi/constants.ts";
import { isTerminal } from "../../ffi/ioctl.ts";
import { disposition, ignoreSignal, restoreDefault } from "../../ffi/signals.ts";
import type { Voice } from "../plan.ts";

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
export function signalsToAnswer({ style }: Voice): number[] {
  // Bun's handler for it would put the terminal's settings back to what they were at the start.
  if (disposition(SIGTERM) === "caught") restoreDefault(SIGTERM);
  const usual = style === "dd" ? [SIGINT] : [SIGINT, SIGTERM, SIGHUP, SIGUSR1];
  const answered = usual.filter((signal: number): boolean => !wasIgnored(signal));
  return style === "dd" && process.env.POSIXLY_CORRECT === undefined ? [...answered, SIGUSR1] : answered;
}
