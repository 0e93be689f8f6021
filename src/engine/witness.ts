/** Everything that must see the stream as it is written: digests, and the ledger for reading it back. */
import type { Address } from "../../ffi/memory.ts";
import { inPieces } from "../memory.ts";
import type { Algorithm, Checks, Digest } from "../plan.ts";
import { Digester, WindowDigester } from "../stage/digest.ts";
import { Ledger } from "../stage/ledger.ts";
import type { Watch } from "../tally.ts";

export class Witness {
  readonly ledger: Ledger | undefined;
  private readonly digester: Digester | undefined;
  private readonly windows: WindowDigester | undefined;

  constructor({ hashes, expect, window, verify }: Checks, watch: Watch) {
    const extra: Algorithm[] = expect && !hashes.includes(expect.algorithm) ? [expect.algorithm] : [];
    const algorithms = [...hashes, ...extra];
    this.digester = algorithms.length > 0 ? new Digester(algorithms, watch) : undefined;
    this.windows = window === undefined ? undefined : new WindowDigester(hashes, window, watch);
    this.ledger = verify ? new Ledger() : undefined;
  }

  see(at: Address, length: number): void {
    if (!this.digester && !this.ledger) return;
    inPieces(at, length, (piece: Address, size: number): void => {
      this.digester?.update(piece, size);
      this.windows?.update(piece, size);
      this.ledger?.update(piece, size);
    });
  }

  finish(): Digest[] {
    this.windows?.finish();
    this.ledger?.finish();
    return this.digester?.finish() ?? [];
  }
}
