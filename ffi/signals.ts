/** Signal masks and dispositions. No JavaScript ever runs as a handler. */
import { cString } from "./bytes.ts";
import { SIG_BLOCK, SIG_UNBLOCK, SYS_tgkill } from "./constants.ts";
import { checked, core, exit, rare } from "./libc.ts";
import { struct } from "./memory.ts";

/** The same in glibc and musl, on x64 and arm64. The handler comes first. */
export const SIGACTION_BYTES = 152;
export const SIGSET_BYTES = 128;

const SIG_DFL = 0n;
const SIG_IGN = 1n;

function signalSet(signals: readonly number[]): Uint8Array {
  const set = struct(SIGSET_BYTES);
  for (const signal of signals) set.setUint32(0, set.getUint32(0, true) | (1 << (signal - 1)), true);
  return set.bytes;
}

function setHandler(signal: number, handler: bigint): void {
  const action = struct(SIGACTION_BYTES);
  action.setBigUint64(0, handler, true);
  core.sigaction(signal, action.bytes, null);
}

/** For this thread and those it starts from now on. */
export function blockSignals(signals: readonly number[]): void {
  core.sigprocmask(SIG_BLOCK, signalSet(signals), null);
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
  setHandler(signal, rare().dlsym(null, cString("getpid")));
  core.syscall(SYS_tgkill, process.pid, process.pid, signal, 0, 0);
}

/** Ends the process so that its parent sees the signal. Process 1 is immune, and exits as a shell would report. */
export function dieBy(signal: number): never {
  restoreDefault(signal);
  unblockSignals([signal]);
  rare().raise(signal);
  exit(128 + signal);
}
