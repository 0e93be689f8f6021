import { expect, setDefaultTimeout, test } from "bun:test";
import fc from "fast-check";
import { RescueMap } from "../src/rescue/map.ts";
import { formatMapfile, parseMapfile } from "../src/rescue/mapfile.ts";
import { cases, put, sh } from "./support/shell.ts";

setDefaultTimeout(120_000);

const SIZE = 60;
const state = fc.constantFrom("?", "*", "/", "-", "+");
const span = fc.tuple(fc.nat(SIZE), fc.nat(SIZE)).map(([a, b]) => ({ start: Math.min(a, b), end: Math.max(a, b) }));
const marks = fc.array(fc.tuple(span, state), { maxLength: 30 });

const runsOf = (model) =>
  [...model.join("").matchAll(/(.)\1*/g)].map((run) => ({
    start: run.index,
    end: run.index + run[0].length,
    state: run[1],
  }));

function build(list) {
  const [map, model] = [new RescueMap(SIZE), Array(SIZE).fill("?")];
  for (const [where, what] of list) {
    map.mark(where, what);
    model.fill(what, where.start, where.end);
  }
  return { map, model };
}

test("a map behaves as one state for each byte does", () => {
  const property = fc.property(marks, span, state, fc.boolean(), (list, within, wanted, forward) => {
    const { map, model } = build(list);
    expect([...map.areas()]).toEqual(runsOf(model));
    const inside = runsOf(model.map((each, at) => (at >= within.start && at < within.end ? each : " ")));
    const run = inside.filter((each) => each.state === wanted).at(forward ? 0 : -1);
    expect(map.find(wanted, within, forward)).toEqual(run && { start: run.start, end: run.end });
  });
  fc.assert(property, { seed: 9, numRuns: 2000 });
});

test("what is written reads back, in any spelling", () => {
  const spelling = fc.constantFrom(
    (n) => `${n}`,
    (n) => `0${n.toString(8)}`,
    (n) => `0X${n.toString(16)}`,
  );
  const property = fc.property(
    marks,
    spelling,
    fc.constantFrom("\n", "  # note\n", "\n\n\t"),
    (list, spell, ending) => {
      const areas = [...build(list).map.areas()];
      const identity = { size: SIZE, samples: [{ start: 1, length: 2, hash: "0123456789abcdef" }] };
      const written = [...formatMapfile(areas, identity, { position: 0, phase: "?", pass: 1 })].join("");
      const respelled = written.replace(/0x[0-9A-F]+/g, (number) => spell(Number(number))).replaceAll("\n", ending);
      expect(parseMapfile(respelled, "map")).toEqual({ areas, identity });
    },
  );
  fc.assert(property, { seed: 10, numRuns: 300 });
});

test("any text is a map or names its line", () => {
  const word = fc.constantFrom("0", "0x10", "16", "09", "-1", "+", "?", "#", "x", "1e3", "0xFFFFFFFFFFFFFFFF");
  const property = fc.property(fc.array(fc.array(word, { maxLength: 4 }), { maxLength: 4 }), (lines) => {
    let areas = [];
    try {
      areas = parseMapfile(`0 ? 1\n${lines.map((words) => words.join(" ")).join("\n")}`, "map").areas;
    } catch (failure) {
      expect(failure).toMatchObject({ status: 65, message: expect.stringMatching(/line \d/) });
      return;
    }
    expect(
      areas.every((area, i) => Number.isSafeInteger(area.end) && (i === 0 || area.start === areas[i - 1].end)),
    ).toBe(true);
  });
  fc.assert(property, { seed: 11, numRuns: 2000 });
});

cases([
  [
    "printf '\\xef\\xbb\\xbf0 + 1\\r\\n\\r\\n0 0x400 +\\r\\n' >m; dj rescue --status m",
    /^#{64}\n.*rescued all 1024 bytes/s,
  ],
  [
    "printf '0 ?\\n0 512 +\\n512 512 -\\n' >m; dj rescue --status m",
    /#\nX{64}\n.*missing: bytes 512-1023\n$/s,
    /512 bytes not rescued/,
    74,
  ],
  [
    "printf '0 ?\\n0 512 +\\n512 512 -\\n' >m; dj rescue --status m --json",
    /"rescued":512,.*"bad":512/,
    /"ok":false/,
    74,
  ],
  ["printf '0 ?\\n0 512 +\\n513 1 -\\n' >m; dj rescue --status m", "", /line 3 does not start where/, 65],
  ["truncate -s 1G m; dj rescue --status m", "", /the limit is 256 MiB/, 65],
]);

test("a map of a million ranges is resumed and finished", () => {
  const lines = Array.from({ length: 1_000_000 }, (_, i) => `${i * 8} 8 ${i % 2 ? "?" : "+"}`);
  put("map", `0 ? 1\n${lines.join("\n")}\n`);
  const result = sh("truncate -s 8000000 src img; dj rescue -qq src img map; echo $?; tail -1 map");
  expect(result.out).toBe("0\n0x00000000  0x007A1200  +\n");
});
