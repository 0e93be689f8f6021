/** Starts a thread. `src/worker.ts` is what runs on it. */

export interface Job {
  readonly kind: "watch" | "relay" | "writeBehind" | "digest";
}

/** False where the system has no thread to give. */
export function spawn<Details extends Job>(job: Details): boolean {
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
