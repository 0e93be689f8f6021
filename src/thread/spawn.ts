/** Starts a thread. `src/worker.ts` is what runs on it. */

import { spareDescriptors } from "../../ffi/io.ts";

export interface Job {
  readonly kind: "watch" | "relay" | "writeBehind" | "digest";
}

/** A thread opens a few descriptors as it comes up, and fails without a word if it cannot. */
const DESCRIPTORS_A_THREAD = 6;

let started = 0;

/** False where the system has no thread to give. */
export function spawn<Details extends Job>(job: Details): boolean {
  if (spareDescriptors() < DESCRIPTORS_A_THREAD * ++started) return false;
  try {
    new Worker("./worker.ts").postMessage(job);
    return true;
  } catch {
    return false;
  }
}

export function cores(): number {
  return navigator.hardwareConcurrency;
}
