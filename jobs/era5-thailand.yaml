data:
  source: ../../shared/data/era5-thailand/*.nc
  inputs: [2m_temperature, geopotential, volumetric_soil_water_layer_1, toa_incident_solar_radiation]
  levels: [500]
splits: {train: [2000, 2008], validation: [2009, 2011], test: [2012, 2013]}
model:
  network: gated
  extra_inputs: [anomalies, tendencies]
