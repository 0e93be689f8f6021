/** Signal masks and dispositions. No JavaScript ever runs as a handler. */
import { ESRCH, SIG_SETMASK, SIG_UNBLOCK, SYS_gettid, SYS_tgkill } from "./constants.ts";
import { addressOfFunction, checked, core, exit, rare } from "./libc.ts";
import { struct } from "./memory.ts";

/** The same in glibc and musl, on x64 and arm64. The handler comes first. */
export const SIGACTION_BYTES = 152;
export const SIGSET_BYTES = 128;

const SIG_DFL = 0n;
const SIG_IGN = 1n;

function signalSet(signals: readonly number[]): Uint8Array {
  const set = struct(SIGSET_BYTES);
  for (const signal of signals) {
    const at = (signal - 1) >> 3;
    set.setUint8(at, set.getUint8(at) | (1 << ((signal - 1) & 7)));
  }
  return set.bytes;
}

export function setHandler(signal: number, handler: bigint): void {
  const action = struct(SIGACTION_BYTES);
  action.setBigUint64(0, handler, true);
  core.sigaction(signal, action.bytes, null);
}

/** Blocks these and no others, for this thread and those it starts from now on. */
export function blockOnly(signals: readonly number[]): void {
  core.sigprocmask(SIG_SETMASK, signalSet(signals), null);
}

export function unblockSignals(signals: readonly number[]): void {
  core.sigprocmask(SIG_UNBLOCK, signalSet(signals), null);
}

export function disposition(signal: number): "default" | "ignored" | "caught" {
  const action = struct(SIGACTION_BYTES);
  core.sigaction(signal, null, action.bytes);
  const handler = action.getBigUint64(0, true);
  return handler === SIG_DFL ? "default" : handler === SIG_IGN ? "ignored" : "caught";
}

export function restoreDefault(signal: number): void {
  setHandler(signal, SIG_DFL);
}

export function ignoreSignal(signal: number): void {
  setHandler(signal, SIG_IGN);
}

/** Takes one of the blocked `signals` and gives its number; negative after `milliseconds` without one. */
export function awaitSignal(signals: readonly number[], milliseconds: number): number {
  const timeout = struct(16);
  timeout.setBigInt64(0, BigInt(Math.floor(milliseconds / 1000)), true);
  timeout.setBigInt64(8, BigInt(Math.floor((milliseconds % 1000) * 1e6)), true);
  return checked(rare().sigtimedwait(signalSet(signals), null, timeout.bytes));
}

/**
 * Makes a blocked call on the main thread return EINTR. That takes a handler without SA_RESTART, and getpid serves
 * as one: it is async-signal-safe and does nothing.
 */
export function interruptMainThread(signal: number): void {
  setHandler(signal, addressOfFunction("getpid"));
  core.syscall(SYS_tgkill, process.pid, process.pid, signal, 0, 0);
}

export function threadId(): number {
  return core.syscall(SYS_gettid, 0, 0, 0, 0, 0);
}

export function threadExists(id: number): boolean {
  return checked(core.syscall(SYS_tgkill, process.pid, id, 0, 0, 0)) !== -ESRCH;
}

/** Ends the process so that its parent sees the signal. Process 1 is immune, and exits as a shell would report. */
export function dieBy(signal: number): never {
  restoreDefault(signal);
  unblockSignals([signal]);
  rare().raise(signal);
  exit(128 + signal);
}
