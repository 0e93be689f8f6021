/** What earlier releases wrote must still open. The files in fixtures/ are theirs, and are never made again. */
import { describe, expect, test } from "bun:test";
import { needing } from "./support/needs.ts";
import { disk } from "./support/rigs.ts";
import { bytes, events, expectSame, must, noise, put, ROOT, sh } from "./support/shell.ts";

/** The source of every fixture of version 1. */
const SOURCE = noise(8192, 101).fill(0, 2048, 6144);

function unpack() {
  must(`cp '${ROOT}'/test/fixtures/v1/* .`);
  put("src", SOURCE);
}

needing(["loop devices"], "a backup of version 1", () => {
  for (const image of ["backup.img", "backup.img.zst", "backup.img.gz", "backup.img.xz"]) {
    test(`${image} is checked and flashed`, () => {
      unpack();
      const { device, old } = disk();
      expect(sh(`dj flash -y ${image} ${device}`)).toMatchObject({
        status: 0,
        err: expect.stringContaining(`sha256 checked against ${image}.sha256`),
      });
      expectSame(bytes("disk"), Buffer.concat([SOURCE, old.subarray(SOURCE.length)]));
    });
  }
});

describe("an unfinished rescue of version 1", () => {
  // All that `blank` has rescued is zeros, and so is its one sample.
  for (const [name, rescued] of [
    ["rescue", 2560],
    ["blank", 1024],
  ]) {
    test(`${name}.map is resumed`, () => {
      unpack();
      expect(JSON.parse(sh(`dj rescue --json --status ${name}.map`).out)).toMatchObject({ size: 8192, rescued });
      const { err, status } = sh(`dj rescue --json src ${name}.img ${name}.map`);
      expect([status, events(err).at(-1)]).toMatchObject([0, { bytesIn: 8192 - rescued, rescued: 8192 }]);
      expectSame(bytes(`${name}.img`), SOURCE);
    });
  }

  test("its samples still tell another image", () => {
    unpack();
    expect(sh("dj rescue --force src blank.img rescue.map")).toMatchObject({
      status: 77,
      err: expect.stringContaining("describes; another image needs a map of its own"),
    });
  });
});
