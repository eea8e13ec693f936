// Draws the panels that report/plots.py describes, and keeps their time axes together.
"use strict";
(() => {
  const page = JSON.parse(document.getElementById("plot-data").textContent);
  const arrays = page.arrays.map((text) => {
    const raw = atob(text);
    const bytes = new Uint8Array(raw.length);
    for (let i = 0; i < raw.length; i++) bytes[i] = raw.charCodeAt(i);
    return new Float32Array(bytes.buffer);
  });
  const divs = [...document.querySelectorAll(".panel > div")];
  const whole = [0, page.axis.end];
  const BINS = 600;
  const DOTS = 1200;
  const MARKERS = {
    dots: { size: 4 },
    crosses: { size: 7, symbol: "x-thin-open" },
    ring: { size: 10, symbol: "circle-open", line: { width: 2 } },
  };
  const CONFIG = { responsive: true, displaylogo: false, showTips: false };
  let span = whole;

  function firstAtOrAfter(times, time) {
    let [low, high] = [0, times.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (times[middle] < time) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  // The rows to draw in the span. As in plots.py, lines keep their peaks and dots are sampled.
  function rowsToDraw({ time, x, y, sigma }, style) {
    const beyond = style === "line" ? 1 : 0;
    const first = Math.max(firstAtOrAfter(time, span[0]) - beyond, 0);
    const stop = Math.min(firstAtOrAfter(time, span[1] + 1e-3) + beyond, time.length);
    const rows = [];
    if (x || style !== "line") {
      const stride = style === "line" ? 1 : Math.ceil((stop - first) / DOTS);
      for (let row = first; row < stop; row += stride) rows.push(row);
      return rows;
    }
    const width = Math.ceil((stop - first) / BINS);
    for (let start = first; start < stop; start += width) {
      const end = Math.min(start + width, stop);
      const kept = new Set(end === stop ? [start, end - 1] : [start]);
      for (const values of sigma ? [y, sigma] : [y]) {
        let [low, high, gap] = [start, start, start];
        for (let row = start; row < end; row++) {
          if (Number.isNaN(values[row])) gap = row;
          if (values[row] < values[low] || Number.isNaN(values[low])) low = row;
          if (values[row] > values[high] || Number.isNaN(values[high])) high = row;
        }
        kept.add(low).add(high).add(gap);
      }
      rows.push(...[...kept].sort((a, b) => a - b));
    }
    return rows;
  }

  // One closed outline for each run of rows that have a value.
  function band(series, { time, y, sigma }) {
    const outline = { x: [], y: [] };
    let run = [];
    for (let i = 0; i <= time.length; i++) {
      const centre = series.band === "zero" ? 0 : y[i];
      if (Number.isFinite(centre + sigma[i])) {
        run.push([time[i], centre, 3 * sigma[i]]);
      } else if (run.length) {
        const back = [...run].reverse();
        outline.x.push(...run.map(([t]) => t), ...back.map(([t]) => t), NaN);
        outline.y.push(...run.map(([, c, h]) => c + h), ...back.map(([, c, h]) => c - h), NaN);
        run = [];
      }
    }
    const fillcolor = series.band === "zero" ? "#6B6B6B38" : `${series.color}26`;
    const look = { mode: "lines", line: { width: 0 }, fill: "toself", fillcolor };
    return { ...outline, ...look, hoverinfo: "skip", showlegend: false };
  }

  function traces(panel, series, index) {
    const entries = Object.entries(series.columns).map(([key, at]) => [key, arrays[at]]);
    const all = Object.fromEntries(entries);
    let rows = rowsToDraw(all, series.style);
    if (panel.kind === "angle") {
      const wraps = (i) => Math.abs(all.y[rows[i]] - all.y[rows[i - 1]]) > 180;
      rows = rows.flatMap((row, i) => (wraps(i) ? [-1, row] : [row]));
    }
    const pick = ([key, values]) => [key, rows.map((row) => values[row] ?? NaN)];
    const shown = Object.fromEntries(entries.map(pick));
    const trace = {
      name: series.name,
      x: shown.x ?? shown.time,
      y: shown.y,
      customdata: shown.x ? shown.time : shown.sigma,
      mode: series.style === "line" ? "lines" : "markers",
      line: { color: series.color, width: 1.3 },
      marker: { color: series.color, ...MARKERS[series.style] },
      hovertemplate: shown.x
        ? "%{customdata:.2f} s<br>east %{x:,.2f}<br>north %{y:,.2f}"
        : `%{y:.6~g}${shown.sigma ? " (1σ %{customdata:.3~g})" : ""}`,
    };
    const parts = shown.sigma ? [band(series, shown), trace] : [trace];
    return parts.map((part, i) => ({ ...part, legendgroup: `${index}`, uid: `s${index}p${i}` }));
  }

  // The marks in the span. Those too close to tell apart are drawn as one, and share a badge.
  function marks(width) {
    const [shapes, firsts, annotations] = [[], [], []];
    const pixel = (span[1] - span[0]) / width;
    for (const { label, text, spans, color } of page.marks) {
      const merged = [];
      for (const [start, end] of spans.filter(([a, b]) => b >= span[0] && a <= span[1])) {
        const last = merged.at(-1);
        if (last && start - last[1] < 6 * pixel) last[1] = Math.max(end, last[1]);
        else merged.push([Math.max(start, span[0]), end]);
      }
      const look = { fillcolor: `${color}1F`, line: { color: `${color}80`, width: 1 } };
      for (const [x0, x1] of merged) {
        shapes.push({ type: "rect", layer: "below", x0, x1, yref: "paper", y0: 0, y1: 1, ...look });
      }
      if (merged.length && label) firsts.push({ x: merged[0][0], label, text, color });
    }
    const length = (badge) => (6 * badge.text.length + 12) * pixel;
    for (const { x, label, text, color } of firsts.sort((a, b) => a.x - b.x)) {
      const last = annotations.at(-1);
      if (last && Math.min(x, span[1] - 35 * pixel) < last.x + length(last)) {
        last.text += `, ${label}`;
        last.hovertext += `<br><br>${label}. ${text}`;
      } else {
        annotations.push({
          x, y: 1, yref: "paper", xanchor: "left", yanchor: "bottom", showarrow: false,
          text: `⚠ ${label}`, hovertext: `${label}. ${text}`,
          bgcolor: color, borderpad: 0, font: { color: "white", size: 11 },
        });
      }
    }
    for (const badge of annotations) badge.x = Math.min(badge.x, span[1] - length(badge));
    return { shapes, annotations };
  }

  function layout(panel, div) {
    const axis = { gridcolor: "#E8E8E8", zeroline: false, showline: true, linecolor: "#999",
                   automargin: true };
    // Badges have a strip of their own, between the plot and its legend.
    const strip = page.marks.some((mark) => mark.label) ? 16 : 0;
    const common = {
      height: div.clientHeight,
      margin: { l: 58, r: 10, t: 24 + strip, b: 38 },
      font: { family: "system-ui, sans-serif", size: 12, color: "#1b1f23" },
      showlegend: panel.series.length > 1,
      legend: { orientation: "h", x: 0, yref: "container", y: 1, yanchor: "top", traceorder: "normal",
                itemdoubleclick: false, uirevision: "kept" },
    };
    const title = (text) => ({ text, standoff: 4, font: { size: 11, color: "#555" } });
    if (panel.kind === "map") {
      const xaxis = { ...axis, title: title("East (m)") };
      const yaxis = { ...axis, title: title("North (m)"), scaleanchor: "x" };
      return { ...common, xaxis, yaxis, hovermode: "closest" };
    }
    const xaxis = { ...axis, range: [...span], title: title(page.axis.title), hoverformat: ".2f",
                    exponentformat: "none" };
    const yaxis = { ...axis, fixedrange: true, exponentformat: "none", nticks: 6 };
    if (panel.kind === "log") {
      Object.assign(yaxis, { type: "log", minorloglabels: "complete", nticks: 4 });
    }
    if (panel.limits && span === whole) yaxis.range = [...panel.limits];
    const { shapes, annotations } = marks(div.clientWidth - 70);
    if (panel.level !== null) {
      const [y, line] = [panel.level, { color: "#6B6B6B", width: 1 }];
      shapes.push({ type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line });
    }
    return { ...common, xaxis, yaxis, shapes, annotations, hovermode: "x unified" };
  }

  function draw(div) {
    const panel = page.panels[divs.indexOf(div)];
    const isNew = !div.data;
    const data = panel.series.flatMap((series, index) => traces(panel, series, index));
    const buttons = [["zoom2d", "pan2d", "zoomOut2d", "toImage"]];
    const config = { ...CONFIG, modeBarButtons: buttons, doubleClick: "autosize" };
    Plotly.react(div, data, layout(panel, div), config);
    if (isNew && panel.kind !== "map") {
      div.on("plotly_relayout", (change) => {
        if (change["xaxis.autorange"]) show(whole);
        else if (Object.keys(change).some((key) => key.startsWith("xaxis.range"))) {
          show(div.layout.xaxis.range);
        }
      });
    }
  }

  // One panel at a time, those on the screen first, so that the page stays responsive.
  let stale = [];
  function drawNext() {
    const onScreen = (div) => {
      const box = div.getBoundingClientRect();
      return box.bottom > 0 && box.top < innerHeight;
    };
    draw(stale.splice(Math.max(stale.findIndex(onScreen), 0), 1)[0]);
    if (stale.length) setTimeout(drawNext);
    else document.body.ariaBusy = "false";
  }

  function show([start, end]) {
    span = start <= whole[0] && end >= whole[1] ? whole : [start, end];
    const [from, to] = span.map((time) => +time.toFixed(2));
    document.getElementById("span").textContent = `${from} to ${to} s`;
    document.body.ariaBusy = "true";
    if (!stale.length) setTimeout(drawNext);
    stale = [...divs];
  }

  document.getElementById("whole").addEventListener("click", () => show(whole));
  for (const button of document.querySelectorAll("button[data-start]")) {
    button.addEventListener("click", () => {
      const [start, end] = [+button.dataset.start, +button.dataset.end];
      const margin = Math.max((end - start) / 2, 5);
      show([Math.max(start - margin, whole[0]), Math.min(end + margin, whole[1])]);
      divs[0].closest("section").scrollIntoView();
    });
  }
  show(whole);
})();
