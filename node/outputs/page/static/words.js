// A lookout's verdict as sentences.

const NAMED = 4;

function mw(value) {
  const digits = value >= 10 ? 0 : 1;
  return `${value.toLocaleString("en-GB", { minimumFractionDigits: digits, maximumFractionDigits: digits })} MW`;
}

// Small shares keep a decimal, so that a fatal margin does not read as 0.
export const signed = (share) =>
  `${share < 0 ? "−" : "+"}${Math.abs(100 * share).toFixed(Math.abs(share) < 0.1 ? 1 : 0)}%`;

function listed(names, count = names.length) {
  const few = names.slice(0, NAMED - 1);
  const shown = count > Math.min(NAMED, names.length) ? [...few, `${count - few.length} more`] : names;
  return [shown.slice(0, -1).join(", "), shown.at(-1)].filter(Boolean).join(" and ");
}

export function outageText(outage) {
  const count = outage.trips.length + outage.more_trips;
  const steps = [
    `If line ${outage.line} trips`,
    count && `${listed(outage.trips, count)} ${count === 1 ? "follows" : "follow"}`,
    outage.collapse && "the voltage collapses",
  ].filter(Boolean);
  const lost = outage.lost_mw ? `${outage.collapse ? "up to " : ""}${mw(outage.lost_mw)}` : "no demand";
  return `${steps.join(", ")}, ${steps.length > 1 ? "and " : ""}${lost} is lost.`;
}

const place = (move) => (move.bus && move.bus !== move.node ? `${move.node} (bus ${move.bus})` : move.node);

const total = (moves) => mw(moves.reduce((sum, move) => sum + move.change_mw, 0));

export function reliefText(ahead) {
  const effect = ahead.margin < 0 ? "prevent the blackout" : "restore the margin";
  const cuts = ahead.last_resort.filter((move) => move.cuts_demand);
  if (cuts.length) {
    return `Moving generation is not enough. As a last resort, also cutting ${total(cuts)} of demand at ` +
      `${listed(cuts.map(place))} would ${effect}.`;
  }
  if (!ahead.relief.length) return ahead.margin < 0 ? "Nothing has been found that would prevent it." : "";
  const [down, up] = [-1, 1].map((sign) => ahead.relief.filter((move) => sign * move.change_mw > 0));
  return `Moving ${total(up)} of generation from ${listed(down.map(place))} to ${listed(up.map(place))} would ${effect}.`;
}

export function moveText(move) {
  const step = move.cuts_demand ? "CUT DEMAND at" : move.change_mw > 0 ? "raise" : "lower";
  return `${step} ${place(move)} by ${mw(Math.abs(move.change_mw))}`;
}

// What threatens most, in one or two sentences.
export function threatText(ahead) {
  if (ahead.margin < 0) return ahead.outages.length ? outageText(ahead.outages[0]) : "One outage would cause a blackout.";
  const room = `No single outage would cause a blackout until all flows have grown by ${signed(ahead.margin).slice(1)}.`;
  return ahead.nearest ? `${room} At that point: ${outageText(ahead.nearest).replace(/^If/, "if")}` : room;
}
